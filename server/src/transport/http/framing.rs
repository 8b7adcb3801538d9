//! Follows the bytes of a connection from one request to the next, alongside hyper.
//!
//! hyper drops a `#` and what follows it from a request's target, so `PUT /v1/kv/order#1` would write
//! `order`. Only the raw bytes show that. Nothing is validated here: where they are malformed, hyper
//! ends the connection.

use memchr::memchr;

#[derive(Clone, Copy, Default, PartialEq)]
enum Place {
    #[default]
    RequestLine,
    Headers(Length),
    /// With so many bytes left.
    Body(u64),
    ChunkSize,
    /// With so many bytes left, the line end after the data among them.
    Chunk(u64),
    Trailers,
}

#[derive(Clone, Copy, PartialEq)]
enum Length {
    Bytes(u64),
    Chunked,
}

pub(super) struct Framing {
    place: Place,
    /// The start of a line whose end has not arrived.
    line: Vec<u8>,
    longest_line_bytes: usize,
}

impl Framing {
    pub(super) fn new(longest_line_bytes: usize) -> Self {
        Self { place: Place::default(), line: Vec::new(), longest_line_bytes }
    }

    pub(super) fn is_between_requests(&self) -> bool {
        self.place == Place::RequestLine && self.line.is_empty()
    }

    /// Takes the connection's next bytes, and passes each request line to `found`.
    pub(super) fn advance(&mut self, mut bytes: &[u8], mut found: impl FnMut(&[u8])) {
        while !bytes.is_empty() {
            if let Place::Body(left) | Place::Chunk(left) = &mut self.place {
                let skipped = (*left).min(bytes.len() as u64);
                (*left, bytes) = (*left - skipped, &bytes[skipped as usize..]);
                self.place = match self.place {
                    Place::Body(0) => Place::RequestLine,
                    Place::Chunk(0) => Place::ChunkSize,
                    unfinished => unfinished,
                };
                continue;
            }
            let Some(end) = memchr(b'\n', bytes) else { return self.keep(bytes) };
            if self.line.is_empty() {
                self.place = self.place.after(&bytes[..end], &mut found);
            } else {
                self.keep(&bytes[..end]);
                self.place = self.place.after(&std::mem::take(&mut self.line), &mut found);
            }
            bytes = &bytes[end + 1..];
        }
    }

    fn keep(&mut self, part: &[u8]) {
        let room = self.longest_line_bytes - self.line.len();
        self.line.extend_from_slice(&part[..part.len().min(room)]);
    }
}

impl Place {
    fn after(self, line: &[u8], found: &mut impl FnMut(&[u8])) -> Self {
        let line = line.trim_ascii_end();
        match self {
            Self::RequestLine | Self::Trailers if line.is_empty() => Self::RequestLine,
            Self::RequestLine => {
                found(line);
                Self::Headers(Length::Bytes(0))
            }
            Self::Headers(length) if line.is_empty() => match length {
                Length::Bytes(0) => Self::RequestLine,
                Length::Bytes(bytes) => Self::Body(bytes),
                Length::Chunked => Self::ChunkSize,
            },
            Self::Headers(Length::Bytes(_)) if value_of(b"transfer-encoding:", line).is_some() => {
                Self::Headers(Length::Chunked)
            }
            Self::Headers(Length::Bytes(_)) => value_of(b"content-length:", line)
                .map_or(self, |digits| Self::Headers(Length::Bytes(leading_number(digits, 10)))),
            Self::ChunkSize => match leading_number(line, 16) {
                0 => Self::Trailers,
                bytes => Self::Chunk(bytes.saturating_add(2)),
            },
            _ => self,
        }
    }
}

fn value_of<'l>(name_and_colon: &[u8], line: &'l [u8]) -> Option<&'l [u8]> {
    let (name, value) = line.split_at_checked(name_and_colon.len())?;
    name.eq_ignore_ascii_case(name_and_colon).then_some(value.trim_ascii_start())
}

fn leading_number(text: &[u8], radix: u32) -> u64 {
    let digits = text.iter().map_while(|&byte| char::from(byte).to_digit(radix));
    digits.fold(0, |sum, digit| sum.saturating_mul(radix.into()).saturating_add(digit.into()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn request_lines_are_told_from_bodies_however_the_bytes_are_cut() {
        let decoy = "\r\n\r\nGET /no HTTP/1.1\r\n\r\n";
        let length = decoy.len();
        let stream = format!(
            "\r\nPUT /1 HTTP/1.1\r\ncontent-LENGTH:  0{length} \r\nX: y\r\n\r\n{decoy}\
             GET /2 HTTP/1.0\n\n\
             PUT /3 HTTP/1.1\r\nTransfer-Encoding: chunked\r\nContent-Length: 1\r\n\r\n\
             {length:X};a=b\r\n{decoy}\r\n{length:x}\r\n{decoy}\r\n0\r\nTrailer: 1\r\n\r\n\
             GET /4 HTTP/1.1\r\nContent-Length: 0\r\n\r\n"
        );
        for piece_bytes in 1..=stream.len() {
            let (mut framing, mut targets) = (Framing::new(100), Vec::new());
            for piece in stream.as_bytes().chunks(piece_bytes) {
                framing.advance(piece, |line| targets.push(line[5]));
            }
            assert_eq!((&targets[..], framing.is_between_requests()), (&b"1234"[..], true));
        }
    }
}

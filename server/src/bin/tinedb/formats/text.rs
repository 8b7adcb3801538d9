//! Reads bytes as text, in whichever encoding they have, and counts its lines.

use std::io::{BufRead, BufReader, Read};

use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use tinedb_proto::quote;

use super::{Refusal, Result};

pub const BYTE_ORDER_MARK: char = '\u{feff}';
const CHUNK_BYTES: u64 = 64 << 10;

/// Files that get mistaken for text: their first bytes, and what to do instead.
const NOT_TEXT: &[(&[u8], &str)] = &[
    (b"PK\x03\x04", "this is a spreadsheet or a zip archive; save or unpack it as CSV"),
    (b"\xD0\xCF\x11\xE0", "this is a spreadsheet; save it as CSV"),
    (b"PAR1\x15", "this is a Parquet file; convert it to CSV or JSON Lines"),
    (b"SQLite format 3\0", "this is an SQLite database; export a table as CSV"),
    (b"\x1F\x8B", "this is compressed; pipe it through gunzip, and give - as the file"),
    (b"\x28\xB5\x2F\xFD", "this is compressed; pipe it through unzstd, and give - as the file"),
    (b"\xFD7zXZ\0", "this is compressed; pipe it through unxz, and give - as the file"),
    (b"BZh91AY&SY", "this is compressed; pipe it through bunzip2, and give - as the file"),
    (b"\xFF\xFE\0\0", "this is UTF-32; save it as UTF-8"),
    (b"\0\0\xFE\xFF", "this is UTF-32; save it as UTF-8"),
];

/// What to assume of a file that has no byte-order mark.
#[derive(Clone, Copy)]
pub enum Assume {
    /// UTF-8 or UTF-16, in a command with no flag for anything else.
    Unicode,
    /// The same, in a command whose `--encoding` was left out.
    UnicodeByDefault,
    Encoding(&'static Encoding),
}

pub struct TextReader<'a> {
    bytes: BufReader<Box<dyn Read + 'a>>,
    decoder: Decoder,
    assume: Assume,
    /// The latest chunk, of which `consumed` bytes have been read.
    text: String,
    consumed: usize,
    next: Next,
    line: usize,
    column: usize,
    is_after_return: bool,
}

/// What follows the latest chunk.
enum Next {
    More,
    End,
    /// Bytes that are not of the encoding, with the message about them.
    Malformed(String),
}

/// What to do with a file that begins like something other than text.
pub fn not_text(head: &[u8]) -> Option<Refusal> {
    NOT_TEXT.iter().find(|(magic, _)| head.starts_with(magic)).map(|it| Refusal::new(it.1))
}

impl<'a> TextReader<'a> {
    pub fn new(bytes: impl Read + 'a, mut assume: Assume) -> Result<Self> {
        let mut bytes = BufReader::new(Box::new(bytes) as Box<dyn Read>);
        let head = next_chunk(&mut bytes)?;
        if let Some(refusal) = not_text(&head) {
            return Err(refusal);
        }
        let (encoding, mark_bytes) = Encoding::for_bom(&head).unwrap_or(match (assume, &*head) {
            (Assume::Encoding(encoding), _) => (encoding, 0),
            // Text begins with ASCII as a rule, which UTF-16 pads with a zero.
            (_, [1..=255, 0, ..]) => (UTF_16LE, 0),
            (_, [0, 1..=255, ..]) => (UTF_16BE, 0),
            _ => (UTF_8, 0),
        });
        if mark_bytes > 0 {
            assume = Assume::Unicode;
        }
        let mut reader = Self {
            bytes,
            decoder: encoding.new_decoder_without_bom_handling(),
            assume,
            text: String::new(),
            consumed: 0,
            next: Next::More,
            line: 1,
            column: 1,
            is_after_return: false,
        };
        reader.decode(&head[mark_bytes..])?;
        Ok(reader)
    }

    /// The line of the next character, whichever line ends the text has.
    pub fn line(&self) -> usize {
        self.line
    }

    pub fn column(&self) -> usize {
        self.column
    }

    /// Some of the text that comes next. It is empty only at the end.
    pub fn peek(&mut self) -> Result<&str> {
        while self.consumed == self.text.len() {
            match &self.next {
                Next::End => break,
                Next::Malformed(message) => return Err(Refusal::on_line(self.line, message)),
                Next::More => {
                    let chunk = next_chunk(&mut self.bytes)?;
                    self.decode(&chunk)?;
                }
            }
        }
        Ok(&self.text[self.consumed..])
    }

    /// Moves past so many bytes of what `peek` gave, and returns them.
    pub fn consume(&mut self, bytes: usize) -> &str {
        let taken = &self.text[self.consumed..][..bytes];
        self.consumed += bytes;
        for byte in taken.bytes() {
            match byte {
                b'\n' if self.is_after_return => {}
                b'\n' | b'\r' => (self.line, self.column) = (self.line + 1, 1),
                0x80..0xC0 => {}
                _ => self.column += 1,
            }
            self.is_after_return = byte == b'\r';
        }
        taken
    }

    /// Appends the next line, with its line end. False at the end of the text.
    pub fn read_line(&mut self, line: &mut String) -> Result<bool> {
        let start = line.len();
        loop {
            let rest = self.peek()?;
            let end = rest.bytes().position(|byte| byte == b'\n' || byte == b'\r');
            let bytes = end.map_or(rest.len(), |end| end + 1);
            *line += self.consume(bytes);
            if end.is_some() && self.is_after_return && self.peek()?.starts_with('\n') {
                *line += self.consume(1);
            }
            if end.is_some() || bytes == 0 {
                return Ok(line.len() > start);
            }
        }
    }

    /// Moves to the start of `line`, or to the end if there is no such line.
    pub fn skip_to(&mut self, line: usize) -> Result<()> {
        while self.line < line && self.read_line(&mut String::new())? {}
        Ok(())
    }

    pub fn read_to_end(mut self) -> Result<String> {
        let mut text = String::new();
        while self.read_line(&mut text)? {}
        Ok(text)
    }

    fn decode(&mut self, chunk: &[u8]) -> Result<()> {
        let is_last = self.bytes.fill_buf()?.is_empty();
        let room = self.decoder.max_utf8_buffer_length_without_replacement(chunk.len());
        self.text.clear();
        self.text.reserve(room.expect("a chunk is small"));
        self.consumed = 0;
        let (result, read) =
            self.decoder.decode_to_string_without_replacement(chunk, &mut self.text, is_last);
        if let DecoderResult::Malformed(..) = result {
            let nearby = &chunk[read.saturating_sub(13)..chunk.len().min(read + 11)];
            self.next = Next::Malformed(self.advice(nearby));
        } else if is_last {
            // Tools from DOS end a file with Ctrl-Z.
            self.text.truncate(self.text.trim_end_matches('\x1a').len());
            self.next = Next::End;
        }
        Ok(())
    }

    fn advice(&self, nearby: &[u8]) -> String {
        let encoding = self.decoder.encoding();
        let way_out = match self.assume {
            // Any bytes are valid in most code pages, so only a person can tell which is meant.
            Assume::UnicodeByDefault if encoding == UTF_8 => format!(
                "name the file's code page with --encoding, such as --encoding windows-1252 if {} \
                 is what it should say (others are windows-1250, windows-1251, shift_jis, gbk and \
                 euc-kr)",
                quote(&WINDOWS_1252.decode_without_bom_handling(nearby).0)
            ),
            Assume::Encoding(_) => "check --encoding".to_owned(),
            _ => "save the file as UTF-8".to_owned(),
        };
        format!("this is not {}; {way_out}", encoding.name())
    }
}

fn next_chunk(bytes: &mut impl Read) -> Result<Vec<u8>> {
    let mut chunk = Vec::new();
    bytes.take(CHUNK_BYTES).read_to_end(&mut chunk)?;
    Ok(chunk)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_character_or_a_line_end_may_straddle_two_chunks() {
        for padding in 0..8 {
            let first = "x".repeat(CHUNK_BYTES as usize - padding) + "😀\r\n";
            let bytes = [first.as_bytes(), b"two\r\xFF"].concat();
            let mut reader = TextReader::new(&bytes[..], Assume::Unicode).unwrap();
            let mut line = String::new();
            assert!(reader.read_line(&mut line).unwrap() && line == first);
            assert_eq!(reader.line(), 2);
            assert!(reader.read_to_end().unwrap_err().0.starts_with("line 3: this is not UTF-8"));
        }
    }
}

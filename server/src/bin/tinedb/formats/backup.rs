//! The file that `tinedb backup` writes, in JSON Lines:
//!
//! ```text
//! {"tinedb_backup":1}
//! {"module":"bank","source":"return {}"}
//! {"key":"alice","value":100}
//! {"keys":1,"modules":1,"blake3":"…"}
//! ```
//!
//! The last line has the hash of every byte before it, so a file that was cut short or changed is
//! known for what it is. A key's line may also have `expires_at_ms`. Any other addition needs a new
//! format number, and every format stays readable.

use std::io::{self, BufRead, BufReader, Read, Write};

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use tinedb_proto::{Entry, Limits, Value, check_key, json};

use super::{Content, Record, Refusal, Result, text};

/// How the first line begins, in every format.
pub const SIGNATURE: &str = r#"{"tinedb_backup":"#;
const FORMAT: u32 = 1;
const MAX_HEADER_BYTES: u64 = 256;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct Counts {
    pub keys: u64,
    pub modules: u64,
}

/// Any line between the first and the last.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Line<'a> {
    key: Option<String>,
    #[serde(borrow)]
    value: Option<&'a RawValue>,
    expires_at_ms: Option<u64>,
    module: Option<String>,
    source: Option<String>,
}

fn last_line(Counts { keys, modules }: Counts, hasher: &blake3::Hasher) -> String {
    format!("{{\"keys\":{keys},\"modules\":{modules},\"blake3\":\"{}\"}}\n", hasher.finalize())
}

pub struct Writer<W> {
    output: W,
    hasher: blake3::Hasher,
    counts: Counts,
}

impl<W: Write> Writer<W> {
    pub fn new(output: W) -> io::Result<Self> {
        let mut writer = Self { output, hasher: blake3::Hasher::new(), counts: Counts::default() };
        writer.line(format!("{SIGNATURE}{FORMAT}}}\n"))?;
        Ok(writer)
    }

    pub fn write(&mut self, content: &Content) -> io::Result<()> {
        let quoted = serde_json::to_string::<str>;
        self.line(match content {
            Content::Key(entry) => serde_json::to_string(entry)? + "\n",
            Content::Module { name, source } => {
                format!("{{\"module\":{},\"source\":{}}}\n", quoted(name)?, quoted(source)?)
            }
        })?;
        self.counts.add(content);
        Ok(())
    }

    /// Writes the last line, without which the file is no backup.
    pub fn finish(mut self) -> io::Result<Counts> {
        self.output.write_all(last_line(self.counts, &self.hasher).as_bytes())?;
        self.output.flush()?;
        Ok(self.counts)
    }

    fn line(&mut self, line: String) -> io::Result<()> {
        self.hasher.update(line.as_bytes());
        self.output.write_all(line.as_bytes())
    }
}

impl Counts {
    fn add(&mut self, content: &Content) {
        match content {
            Content::Key(_) => self.keys += 1,
            Content::Module { .. } => self.modules += 1,
        }
    }
}

/// Gives a backup's records. They may be trusted only once it has ended without a refusal.
pub struct Reader<R> {
    input: BufReader<R>,
    hasher: blake3::Hasher,
    counts: Counts,
    line: usize,
    bytes: Vec<u8>,
}

impl<R: Read> Reader<R> {
    pub fn new(input: R) -> Result<Self> {
        let (mut input, mut bytes) = (BufReader::new(input), Vec::new());
        input.by_ref().take(MAX_HEADER_BYTES).read_until(b'\n', &mut bytes)?;
        check_header(&bytes)?;
        let mut hasher = blake3::Hasher::new();
        hasher.update(&bytes);
        Ok(Self { input, hasher, counts: Counts::default(), line: 1, bytes })
    }

    /// Reads to the end, and says what the backup holds.
    pub fn check(mut self) -> Result<Counts> {
        while self.read()?.is_some() {}
        Ok(self.counts)
    }

    /// `None` once, after the last line.
    pub fn read(&mut self) -> Result<Option<Record>> {
        self.bytes.clear();
        self.input.read_until(b'\n', &mut self.bytes)?;
        self.line += 1;
        if !self.bytes.ends_with(b"\n") {
            let cause = "the backup is unfinished: it stops here, before its checksum";
            return Err(Refusal::on_line(self.line, cause));
        }
        if self.bytes.starts_with(b"{\"keys\":") {
            if self.bytes != last_line(self.counts, &self.hasher).as_bytes() {
                return Err(Refusal::new("the backup is damaged: its checksum does not match"));
            }
            if !self.input.fill_buf()?.is_empty() {
                return Err(damaged(self.line + 1, "it goes on after its checksum"));
            }
            return Ok(None);
        }
        self.hasher.update(&self.bytes);
        let content = content(&self.bytes, self.line)?;
        self.counts.add(&content);
        Ok(Some(Record { line: self.line, content }))
    }
}

fn check_header(header: &[u8]) -> Result<()> {
    let Some(rest) = header.strip_prefix(SIGNATURE.as_bytes()) else {
        return Err(if SIGNATURE.as_bytes().starts_with(header) {
            Refusal::new("the backup is unfinished: there is nothing in it")
        } else {
            text::not_text(header).unwrap_or_else(|| {
                Refusal::new("this is not a backup; `tinedb import` reads exports and other files")
            })
        });
    };
    let digits = rest.iter().take_while(|byte| byte.is_ascii_digit()).count();
    match (String::from_utf8_lossy(&rest[..digits]).parse(), &rest[digits..]) {
        (Ok(FORMAT), b"}\n") => Ok(()),
        (Ok(FORMAT), b"}\r\n") => Err(damaged(1, "its line ends were changed to CRLF")),
        (Ok(newer), _) if newer > FORMAT => {
            Err(Refusal::new(format!("the backup has format {newer}, which needs a newer tinedb")))
        }
        (_, b"" | b"}") => Err(Refusal::new("the backup is unfinished: there is nothing in it")),
        _ => Err(damaged(1, "it names no format")),
    }
}

fn content(bytes: &[u8], line: usize) -> Result<Content> {
    let stranger = || damaged(line, "this is neither a key nor a module");
    match serde_json::from_slice(bytes).map_err(|_| stranger())? {
        Line { key: Some(key), value: Some(value), expires_at_ms, module: None, source: None } => {
            // Apart from its line, whose braces would count towards the limit on nesting.
            let value: Value = check_key(&key)
                .and_then(|()| json::decode_value(value.get().as_bytes(), &Limits::widest()))
                .map_err(|_| stranger())?;
            Ok(Content::Key(Entry::new(key.into(), value, expires_at_ms)))
        }
        Line {
            key: None,
            value: None,
            expires_at_ms: None,
            module: Some(name),
            source: Some(source),
            ..
        } => Ok(Content::Module { name: name.into(), source: source.into() }),
        _ => Err(stranger()),
    }
}

fn damaged(line: usize, cause: &str) -> Refusal {
    Refusal::on_line(line, format!("the backup is damaged: {cause}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample() -> Vec<u8> {
        let mut bytes = Vec::new();
        let mut writer = Writer::new(&mut bytes).unwrap();
        writer.write(&Content::Module { name: "m".into(), source: "return {}\n".into() }).unwrap();
        for (key, deadline) in [("a", None), ("keys", Some(5))] {
            writer.write(&Content::Key(Entry::new(key.into(), 10.into(), deadline))).unwrap();
        }
        writer.finish().unwrap();
        bytes
    }

    fn check(bytes: &[u8]) -> Result<Counts> {
        Reader::new(bytes)?.check()
    }

    #[test]
    fn a_backup_that_stops_at_any_byte_is_unfinished() {
        let whole = sample();
        assert_eq!(check(&whole).unwrap(), Counts { keys: 2, modules: 1 });
        for length in 0..whole.len() {
            let refusal = check(&whole[..length]).unwrap_err();
            assert!(refusal.0.contains("unfinished"), "{length}: {refusal:?}");
        }
    }

    #[test]
    fn a_change_to_any_bit_or_line_is_refused() {
        let whole = sample();
        for bit in 0..whole.len() * 8 {
            let mut changed = whole.clone();
            changed[bit / 8] ^= 1 << (bit % 8);
            assert!(check(&changed).is_err(), "{bit}");
        }
        let lines: Vec<_> = whole.split_inclusive(|byte| *byte == b'\n').collect();
        for order in [&[0, 1, 2, 4][..], &[0, 1, 3, 2, 4], &[0, 1, 2, 3, 4, 3], &[0, 4]] {
            let changed: Vec<_> = order.iter().map(|&index| lines[index]).collect();
            assert!(check(&changed.concat()).unwrap_err().0.contains("damaged"), "{order:?}");
        }
    }

    #[test]
    fn what_a_later_release_writes_is_refused_by_name() {
        let Refusal(message) = check(b"{\"tinedb_backup\":2}\n").unwrap_err();
        assert!(message.contains("format 2") && message.contains("newer tinedb"), "{message}");
    }
}

//! The bearer tokens that a server accepts.

use std::path::Path;
use std::str::FromStr;
use std::{fmt, fs, io};

use super::Caller;

const READ_ONLY: &str = "read-only";

/// The bearer tokens that a server accepts, as a token file lists them.
///
/// Each line holds one token, of visible ASCII characters, and then `read-only` if it may not
/// write. Blank lines and lines that begin with `#` are skipped.
///
/// ```
/// let mut config = tinedb::Config::default();
/// config.tokens = Some("c2VjcmV0\ndmlld2Vy read-only".parse()?);
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Clone)]
pub struct Tokens(Vec<(blake3::Hash, Caller)>);

impl Tokens {
    /// Reads a token file. An error names the line, and never shows what is on it.
    pub fn read(path: impl AsRef<Path>) -> io::Result<Self> {
        let path = path.as_ref();
        // A byte-order mark overrides the encoding, so UTF-16 from PowerShell is read too.
        fs::read(path).and_then(|bytes| encoding_rs::UTF_8.decode(&bytes).0.parse()).map_err(
            |error| {
                let message = format!("cannot use --token-file {}: {error}", path.display());
                io::Error::new(error.kind(), message)
            },
        )
    }

    /// Digests are compared, in constant time and all of them, so the time taken tells nothing of
    /// a token's text, length or place.
    pub(crate) fn find(&self, token: &[u8]) -> Option<Caller> {
        let digest = blake3::hash(token);
        self.0
            .iter()
            .fold(None, |found, (known, caller)| (*known == digest).then_some(*caller).or(found))
    }
}

impl FromStr for Tokens {
    type Err = io::Error;

    fn from_str(text: &str) -> io::Result<Self> {
        let invalid = |message: String| io::Error::new(io::ErrorKind::InvalidData, message);
        let mut tokens = Self(Vec::new());
        let lines = text.trim_start_matches('\u{feff}').lines().flat_map(|line| line.split('\r'));
        for (number, line) in (1..).zip(lines) {
            let refuse = |cause: &str| Err(invalid(format!("line {number} {cause}")));
            let (token, caller) = match line.split_whitespace().collect::<Vec<_>>()[..] {
                [] => continue,
                [first, ..] if first.starts_with('#') => continue,
                // Alone on a line, the mark would become a full token that anyone can guess.
                [READ_ONLY, ..] => return refuse("needs its token before `read-only`"),
                [token] => (token, Caller::Writer),
                [token, READ_ONLY] => (token, Caller::Reader(number)),
                _ => return refuse("must hold one token, and after it nothing but `read-only`"),
            };
            if !token.bytes().all(|byte| byte.is_ascii_graphic()) {
                return refuse("has a character that no header can carry; use visible ASCII");
            }
            match tokens.find(token.as_bytes()) {
                None => tokens.0.push((blake3::hash(token.as_bytes()), caller)),
                Some(earlier) if earlier.may_write() == caller.may_write() => {}
                Some(_) => return refuse("repeats a token with other rights; keep one of the two"),
            }
        }
        if tokens.0.is_empty() {
            return Err(invalid("it holds no token; write one on each line".into()));
        }
        Ok(tokens)
    }
}

impl fmt::Debug for Tokens {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Tokens").field("count", &self.0.len()).finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_is_read_as_editors_save_it() {
        let tokens: Tokens = "\u{feff}one\r\n\r\n# a note\r\n  two\tread-only ".parse().unwrap();
        assert_eq!(tokens.find(b"one"), Some(Caller::Writer));
        assert_eq!(tokens.find(b"two"), Some(Caller::Reader(4)));
        for wrong in ["", "on", "one ", "ONE", "#", "read-only", "two\tread-only"] {
            assert_eq!(tokens.find(wrong.as_bytes()), None, "{wrong}");
        }
    }

    #[test]
    fn a_mistake_is_named_by_its_line_and_shows_no_token() {
        for (text, words) in [
            ("# none\n", "no token"),
            ("a\nsecret readonly", "line 2"),
            ("read-only secret", "line 1"),
            ("secret\nread-only", "line 2"),
            ("secretł", "ASCII"),
            ("secret\nsecret read-only", "other rights"),
        ] {
            let message = text.parse::<Tokens>().unwrap_err().to_string();
            assert!(message.contains(words) && !message.contains("secret"), "{message}");
        }
    }
}

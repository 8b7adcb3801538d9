//! The bearer tokens that a server accepts.

use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::{fmt, fs, io};

use tokio::sync::watch;

use super::Caller;

const READ_ONLY: &str = "read-only";

/// The bearer tokens that a server accepts, as a token file lists them. Clones share them.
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
pub struct Tokens {
    list: watch::Sender<List>,
    file: Option<PathBuf>,
}

/// Each token's digest, and whom it admits.
struct List(Vec<(blake3::Hash, Caller)>);

impl Tokens {
    /// Reads a token file. An error names the line, and never shows what is on it.
    pub fn read(path: impl AsRef<Path>) -> io::Result<Self> {
        let path = path.as_ref();
        Ok(Self { list: watch::Sender::new(List::read(path)?), file: Some(path.into()) })
    }

    /// Reads the file again, if the tokens came from one. A wire connection whose token is gone, or
    /// has other rights, is closed. After an error the old tokens stay in force.
    pub fn reload(&self) -> io::Result<()> {
        let Some(path) = &self.file else { return Ok(()) };
        List::read(path).map(|list| drop(self.list.send_replace(list)))
    }

    pub(crate) fn find(&self, token: &[u8]) -> Option<Caller> {
        self.list.borrow().find(blake3::hash(token))
    }

    /// Ends when `token` no longer admits `caller`.
    pub(crate) fn revoked(&self, token: &[u8], caller: Caller) -> impl Future<Output = ()> + use<> {
        let (mut lists, digest) = (self.list.subscribe(), blake3::hash(token));
        async move { _ = lists.wait_for(|list| list.find(digest) != Some(caller)).await }
    }
}

impl FromStr for Tokens {
    type Err = io::Error;

    fn from_str(text: &str) -> io::Result<Self> {
        Ok(Self { list: watch::Sender::new(List::parse(text)?), file: None })
    }
}

impl List {
    fn read(path: &Path) -> io::Result<Self> {
        // A byte-order mark overrides the encoding, so UTF-16 from PowerShell is read too.
        let list = fs::read(path).and_then(|it| Self::parse(&encoding_rs::UTF_8.decode(&it).0));
        list.map_err(|error| {
            let message = format!("cannot use --token-file {}: {error}", path.display());
            io::Error::new(error.kind(), message)
        })
    }

    /// Digests are compared, in constant time and all of them, so the time taken tells nothing of
    /// a token's text, length or place.
    fn find(&self, digest: blake3::Hash) -> Option<Caller> {
        self.0
            .iter()
            .fold(None, |found, (known, caller)| (*known == digest).then_some(*caller).or(found))
    }

    fn parse(text: &str) -> io::Result<Self> {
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
                [token, READ_ONLY] => (token, reader(token)),
                _ => return refuse("must hold one token, and after it nothing but `read-only`"),
            };
            if !token.bytes().all(|byte| byte.is_ascii_graphic()) {
                return refuse("has a character that no header can carry; use visible ASCII");
            }
            let digest = blake3::hash(token.as_bytes());
            match tokens.find(digest) {
                None => tokens.0.push((digest, caller)),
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

/// A reader's number comes from its token, so that its open transactions stay its own when a reload
/// moves the token to another line.
fn reader(token: &str) -> Caller {
    let digest = blake3::hash(token.as_bytes());
    Caller::Reader(u64::from_le_bytes(digest.as_bytes().as_chunks().0[0]))
}

impl fmt::Debug for Tokens {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("Tokens")
            .field("count", &self.list.borrow().0.len())
            .finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_is_read_as_editors_save_it() {
        let tokens: Tokens = "\u{feff}one\r\n\r\n# a note\r\n  two\tread-only ".parse().unwrap();
        assert_eq!(tokens.find(b"one"), Some(Caller::Writer));
        assert_eq!(tokens.find(b"two"), Some(reader("two")));
        for wrong in ["", "on", "one ", "ONE", "#", "read-only", "two\tread-only"] {
            assert_eq!(tokens.find(wrong.as_bytes()), None, "{wrong}");
        }
    }

    #[test]
    fn tokens_may_cross_a_catch_unwind_as_in_the_first_release() {
        let tokens: Tokens = "one".parse().unwrap();
        assert!(std::panic::catch_unwind(|| tokens.find(b"one")).unwrap().is_some());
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

//! Puts the words of a command line into an order that clap can parse.
//!
//! The flags that name a server may stand before the command, or among a procedure's arguments.
//! clap allows neither: `serve` has flags of the same names, and to accept an argument such as
//! `-1e-5`, clap must be told that everything which follows is an argument.

use std::ffi::OsString;

/// The commands whose last words are arguments.
const WITH_ARGUMENTS: [&str; 3] = ["call", "eval", "live"];
/// The one flag of theirs that takes no value, but for `--help`.
const SWITCH: &str = "dry-run";

/// Moves such flags to just after the command's name. `words` begin after the program's name.
pub fn flags_after_command(words: impl IntoIterator<Item = OsString>) -> Vec<OsString> {
    let mut words: Vec<_> = words.into_iter().collect();
    let mut start = 0;
    while let Some(length) = words.get(start).and_then(flag_length) {
        start += length;
    }
    if start >= words.len() {
        // With no command, the help says more than an error about the first flag.
        return Vec::new();
    }
    words[..=start].rotate_right(1);
    if !WITH_ARGUMENTS.iter().any(|name| words[0] == *name) {
        return words;
    }

    let mut rest = words.split_off(1).into_iter();
    let mut arguments = Vec::new();
    while let Some(word) = rest.next() {
        match flag_length(&word) {
            Some(length) => words.extend([word].into_iter().chain(rest.by_ref().take(length - 1))),
            None if word == "--help" || word == "-h" => words.push(word),
            None if word == "--" => {}
            None => arguments.push(word),
        }
    }
    words.push("--".into());
    words.extend(arguments);
    words
}

/// How many words this flag takes with its value. No JSON looks like a flag, nor does Luau source.
fn flag_length(word: &OsString) -> Option<usize> {
    let text = word.to_string_lossy();
    let flag = text.strip_prefix("--")?;
    let (name, length) = flag.split_once('=').map_or((flag, 2), |(name, _)| (name, 1));
    let length = if name == SWITCH { 1 } else { length };
    let is_name = name.bytes().all(|byte| byte.is_ascii_lowercase() || byte == b'-');
    (is_name && !matches!(name, "" | "help" | "version")).then_some(length)
}

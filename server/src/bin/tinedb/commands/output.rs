//! Standard output and standard error, either of which may be closed at any time.

use std::io::{self, BufWriter, IsTerminal, Stdout, Write};

use serde::Serialize;

use super::{Failure, Result};

const BUFFER_BYTES: usize = 64 << 10;

pub struct Output(BufWriter<Stdout>);

impl Output {
    pub fn new() -> Self {
        Self(BufWriter::with_capacity(BUFFER_BYTES, io::stdout()))
    }

    pub fn json(&mut self, value: &impl Serialize) -> Result<()> {
        serde_json::to_writer(&mut self.0, value).map_err(|error| failure(error.into()))
    }

    pub fn text(&mut self, text: &str) -> Result<()> {
        self.0.write_all(text.as_bytes()).map_err(failure)
    }

    pub fn line(&mut self, value: &impl Serialize) -> Result<()> {
        self.json(value)?;
        self.text("\n")
    }

    pub fn finish(mut self) -> Result<()> {
        self.0.flush().map_err(failure)
    }
}

fn failure(error: io::Error) -> Failure {
    match error.kind() {
        io::ErrorKind::BrokenPipe => Failure::ReaderLeft,
        _ => Failure::new(format!("cannot write to standard output: {error}")),
    }
}

/// Whether a person reads standard output, rather than a program.
pub fn is_terminal() -> bool {
    io::stdout().is_terminal()
}

/// Prints a command's whole result, indented on a terminal.
pub fn print(value: &impl Serialize) -> Result<()> {
    let encode = if is_terminal() { serde_json::to_string_pretty } else { serde_json::to_string };
    print_text(&(encode(value).map_err(|error| failure(error.into()))? + "\n"))
}

pub fn print_text(text: &str) -> Result<()> {
    let mut output = Output::new();
    if is_terminal() {
        output.text(&printable(text.replace("\r\n", "\n").trim_end(), &['\n', '\t']))?;
        output.text("\n")?;
    } else {
        output.text(text)?;
    }
    output.finish()
}

/// Tells the person at the terminal.
pub fn tell(label: &str, message: &str) {
    // With standard error closed, there is nobody left to tell.
    let _ = writeln!(io::stderr(), "{label}: {}", printable(message, &['\n', '\t']));
}

/// Escapes the control characters that are not `kept`, so that text from a file or from the store
/// cannot drive a terminal.
pub fn printable(text: &str, kept: &[char]) -> String {
    let mut printable = String::with_capacity(text.len());
    for character in text.chars() {
        if character.is_control() && !kept.contains(&character) {
            printable.extend(character.escape_debug());
        } else {
            printable.push(character);
        }
    }
    printable
}

//! Standard output and standard error, either of which may be closed at any time.

use std::io::{self, BufWriter, Stdout, Write};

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

/// Prints a command's whole result.
pub fn print(value: &impl Serialize) -> Result<()> {
    let mut output = Output::new();
    output.line(value)?;
    output.finish()
}

/// Tells the person at the terminal. Control characters from a file or a procedure are escaped,
/// so that they cannot drive it.
pub fn tell(label: &str, message: &str) {
    let mut line = format!("{label}: ");
    for character in message.chars() {
        if character.is_control() && !matches!(character, '\n' | '\t') {
            line.extend(character.escape_debug());
        } else {
            line.push(character);
        }
    }
    // With standard error closed, there is nobody left to tell.
    let _ = writeln!(io::stderr(), "{line}");
}

//! The calls that led to an error.

use tinedb_proto::{Error, Text};

use crate::convert;
use crate::luau::{Index, Slot};
use crate::run::{Run, Stack};

const MOST_FRAMES: usize = 100;

/// Adds this run's calls to those that `error` has from a future.
pub(super) fn extend(error: Error, stack: &Stack, run: &Run) -> Error {
    let mut frames = stack.frames().peekable();
    let mut traceback = error.traceback().to_vec();
    while traceback.len() <= MOST_FRAMES
        && let Some(frame) = frames.next()
    {
        let Some(place) = frame.place() else { continue };
        let is_top_level = frames.peek().is_some_and(|caller| match caller.function {
            Some(name) => name == "require" && caller.place().is_none(),
            None => caller.place().is_none() && run.context().is_err(),
        });
        let nameless = if is_top_level { "top-level code" } else { "anonymous function" };
        traceback.push(match traceback.len() {
            MOST_FRAMES => "… and more".into(),
            _ => format!("{place} in {}", frame.function.unwrap_or(nameless)).into(),
        });
    }
    error.with_traceback(traceback)
}

/// Keeps `traceback` beside the error that is the table at `table`, where no procedure sees it.
pub(super) fn remember(stack: &mut Stack, table: Index, traceback: &[Text]) {
    let frames: Vec<&str> = traceback.iter().map(Text::as_str).collect();
    stack.push_bytes(frames.join("\0"));
    convert::set_mark(stack, Slot::Tracebacks, table);
}

pub(super) fn recall(stack: &mut Stack, table: Index) -> Vec<Text> {
    convert::push_mark(stack, Slot::Tracebacks, table);
    let frames = String::from_utf8_lossy(stack.bytes(-1).unwrap_or_default());
    let traceback = frames.split_terminator('\0').map(Text::from).collect();
    stack.pop(1);
    traceback
}

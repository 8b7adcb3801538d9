//! `print`. It shows tables much as JSON would, but takes any value.

use crate::convert;
use crate::luau::{Index, Kind};
use crate::run::{Outcome, Raise, Run, Stack};

const MOST_LEVELS: usize = 16;

pub(super) fn print(stack: &mut Stack, run: &Run) -> Outcome {
    let Some(room_bytes) = run.room_to_print() else { return Ok(0) };
    let mut printer = Printer { run, room_bytes: room_bytes + 1, ancestors: Vec::new() };
    let mut line = String::new();
    for index in 1..=stack.top() {
        if index > 1 {
            line.push('\t');
        }
        line += &printer.show(stack, index)?;
        if line.len() > room_bytes {
            break;
        }
    }
    run.print(&line);
    Ok(0)
}

struct Printer<'a> {
    run: &'a Run,
    /// One more than fits, so a line that uses it up is cut and says so.
    room_bytes: usize,
    /// The addresses of the tables around the current value.
    ancestors: Vec<usize>,
}

impl Printer<'_> {
    /// `index` counts from the bottom.
    fn show(&mut self, stack: &mut Stack, index: Index) -> Result<String, Raise> {
        self.run.tick()?;
        let kind = stack.kind(index);
        if !kind.is_reference() || stack.has_metamethod(index, c"__tostring") {
            stack.push_as_string(index);
        } else if kind == Kind::Table {
            return self.table(stack, index);
        } else {
            stack.push_bytes(stack.type_name(index));
        }
        let bytes = stack.string_argument(-1);
        // Four more bytes are a whole character more than there is room for.
        let mut text =
            String::from_utf8_lossy(&bytes[..bytes.len().min(self.room_bytes + 4)]).into_owned();
        stack.pop(1);
        if kind == Kind::String && !self.ancestors.is_empty() {
            text = tinedb_proto::Value::from(text).to_string();
        }
        self.room_bytes = self.room_bytes.saturating_sub(text.len());
        Ok(text)
    }

    fn table(&mut self, stack: &mut Stack, table: Index) -> Result<String, Raise> {
        let address = stack.address(table);
        if self.ancestors.contains(&address) || self.ancestors.len() == MOST_LEVELS {
            self.room_bytes = self.room_bytes.saturating_sub("{…}".len());
            return Ok("{…}".to_owned());
        }
        self.room_bytes = self.room_bytes.saturating_sub("{}".len());
        self.ancestors.push(address);
        let (mut items, mut members, mut cursor) = (Vec::new(), Vec::new(), 0);
        while self.room_bytes > 0 && stack.push_next_entry(table, &mut cursor) {
            let value = stack.top();
            if members.is_empty() && stack.number(-2) == Some((items.len() + 1) as f64) {
                items.push(self.show(stack, value)?);
            } else {
                members.push(format!(
                    "{}:{}",
                    self.show(stack, value - 1)?,
                    self.show(stack, value)?
                ));
            }
            // The comma, of which the first entry has none.
            self.room_bytes =
                self.room_bytes.saturating_sub((items.len() + members.len() > 1).into());
            stack.pop(2);
        }
        self.ancestors.pop();
        if members.is_empty() && (!items.is_empty() || convert::is_marked_array(stack, table)) {
            return Ok(format!("[{}]", items.join(",")));
        }
        members.sort_unstable();
        let items = (1..).zip(items).map(|(position, item)| format!("{position}:{item}"));
        Ok(format!("{{{}}}", items.chain(members).collect::<Vec<_>>().join(",")))
    }
}

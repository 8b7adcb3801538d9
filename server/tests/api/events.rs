//! Reads Server-Sent Events as they come off the socket.

use std::io::{BufRead, Read};

use serde_json::Value;

use crate::fixture::Db;
use crate::http::Connection;

pub struct Events {
    connection: Connection,
    text: String,
}

#[derive(Debug)]
pub struct Event {
    pub name: String,
    pub id: Option<String>,
    pub data: Value,
}

impl Db {
    /// Opens the stream at `target`, which must be accepted.
    #[track_caller]
    pub fn events(&self, target: &str, headers: &[&str]) -> Events {
        let mut connection = self.connect();
        let head = connection.send(&format!("GET {target}"), headers, "").receive();
        assert_eq!(head.header("content-type"), Some("text/event-stream"), "{head:?}");
        Events { connection, text: String::new() }
    }
}

impl Iterator for Events {
    type Item = Event;

    /// `None` if the body has ended as it should. A connection that just breaks fails the test.
    fn next(&mut self) -> Option<Event> {
        loop {
            if let Some(end) = self.text.find("\n\n") {
                let block: String = self.text.drain(..end + 2).collect();
                let field = |name| block.lines().find_map(|line| line.strip_prefix(name));
                let Some(name) = field("event: ") else { continue };
                let data = serde_json::from_str(field("data: ").unwrap()).unwrap();
                return Some(Event { name: name.into(), id: field("id: ").map(Into::into), data });
            }
            let (reader, mut size) = (&mut self.connection.0, String::new());
            reader.read_line(&mut size).unwrap();
            let size = usize::from_str_radix(size.trim(), 16).expect("the size of a chunk");
            let mut chunk = vec![0; size + 2];
            reader.read_exact(&mut chunk).unwrap();
            if size == 0 {
                return None;
            }
            self.text += str::from_utf8(&chunk[..size]).unwrap();
        }
    }
}

impl Events {
    /// The next event that is not `progress`, which must have this name.
    #[track_caller]
    pub fn expect(&mut self, name: &str) -> Event {
        let event = self.find(|event| event.name != "progress").expect("the stream goes on");
        assert_eq!(event.name, name, "{:.500}", event.data.to_string());
        event
    }
}

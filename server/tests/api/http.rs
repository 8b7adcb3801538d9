//! A plain HTTP client that sends exactly what a test writes, malformed or not.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use serde_json::Value;

/// Far longer than anything takes; it only turns a hang into a failure.
pub const PATIENCE: Duration = Duration::from_secs(60);

pub struct Connection(pub BufReader<TcpStream>);

#[derive(Debug, PartialEq)]
pub struct Response {
    pub status: u16,
    headers: Vec<(String, String)>,
    pub body: String,
}

impl Connection {
    pub fn open(address: SocketAddr) -> Self {
        let stream = TcpStream::connect(address).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.set_nodelay(true).unwrap();
        Self(BufReader::new(stream))
    }

    pub fn write(&mut self, bytes: &[u8]) {
        self.0.get_mut().write_all(bytes).unwrap();
    }

    /// `line` is the method and the target.
    pub fn send(&mut self, line: &str, headers: &[&str], body: impl AsRef<[u8]>) -> &mut Self {
        let body = body.as_ref();
        let mut head = format!("{line} HTTP/1.1\r\nContent-Length: {}\r\n", body.len());
        if !headers.iter().any(|header| header.starts_with("Host:")) {
            head += "Host: localhost\r\n";
        }
        headers.iter().for_each(|header| head += &format!("{header}\r\n"));
        self.write(&[head.as_bytes(), b"\r\n", body].concat());
        self
    }

    pub fn receive(&mut self) -> Response {
        let mut lines = (&mut self.0).lines().map(Result::unwrap);
        let status = lines.next().expect("a response")[9..12].parse().unwrap();
        let headers = lines
            .take_while(|line| !line.is_empty())
            .map(|line| {
                let (name, value) = line.split_once(": ").unwrap();
                (name.to_lowercase(), value.to_owned())
            })
            .collect();
        let mut response = Response { status, headers, body: String::new() };
        let length = response.header("content-length").map_or(0, |it| it.parse().unwrap());
        (&mut self.0).take(length).read_to_string(&mut response.body).unwrap();
        response
    }
}

impl Response {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.iter().find(|(other, _)| other == name).map(|(_, value)| value.as_str())
    }

    #[track_caller]
    pub fn ok(&self) -> Value {
        assert_eq!(self.status, 200, "{}", self.body);
        serde_json::from_str(&self.body).unwrap()
    }

    #[track_caller]
    pub fn results(&self) -> Value {
        self.ok()["results"].take()
    }

    #[track_caller]
    pub fn done(&self) {
        assert_eq!((self.status, self.body.as_str()), (204, ""));
    }

    /// Asserts the error's shape, status and code, and that its message has `words`.
    #[track_caller]
    pub fn error(&self, status: u16, code: &str, words: &str) -> Value {
        let shown = &self.body[..self.body.floor_char_boundary(500)];
        assert_eq!(self.status, status, "{shown}");
        assert_eq!(self.header("content-type"), Some("application/json"));
        let error = serde_json::from_str::<Value>(&self.body).unwrap()["error"].take();
        assert_eq!(error["code"], code, "{shown}");
        assert!(error["message"].as_str().unwrap().contains(words), "no {words:?} in {shown}");
        error
    }
}

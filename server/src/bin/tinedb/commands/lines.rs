//! Line numbers for messages about a file.

/// Turns ascending byte offsets into line numbers, whichever line ends the text has.
pub struct Lines<'a> {
    bytes: &'a [u8],
    offset: usize,
    line: usize,
}

impl<'a> Lines<'a> {
    pub fn new(text: &'a str) -> Self {
        Self::starting_at(text, 1)
    }

    pub fn starting_at(text: &'a str, line: usize) -> Self {
        Self { bytes: text.as_bytes(), offset: 0, line }
    }

    pub fn at(&mut self, offset: usize) -> usize {
        let ends_line = |&index: &usize| match self.bytes[index] {
            b'\r' => self.bytes.get(index + 1) != Some(&b'\n'),
            byte => byte == b'\n',
        };
        self.line += (self.offset..offset).filter(ends_line).count();
        self.offset = offset;
        self.line
    }
}

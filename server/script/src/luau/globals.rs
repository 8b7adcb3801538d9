//! Finds in bytecode where a module uses globals. The compiler has resolved every scope by then.
//!
//! The layout is that of `luau_load`, in the one version that this build's compiler writes.

use super::Bytecode;

/// The versions of the bytecode and of its type records.
const VERSIONS: [u8; 2] = [9, 3];

const GET_GLOBAL: u8 = 7;
const SET_GLOBAL: u8 = 8;
const SET_CAPTURED: u8 = 10;
const GET_IMPORT: u8 = 12;
const GET_FIELD: u8 = 15;
/// The operations that take a second word.
const WIDE: &[u8] =
    &[7, 8, 12, 15, 16, 20, 27, 28, 29, 30, 31, 32, 53, 55, 58, 60, 66, 74, 75, 77, 78, 79, 80];

/// One read or assignment of a global.
pub(crate) struct GlobalUse<'a> {
    pub(crate) line: i32,
    pub(crate) name: &'a [u8],
    /// The `get` of `kv.get`.
    pub(crate) member: Option<&'a [u8]>,
    pub(crate) is_assignment: bool,
}

/// What a module's code does with variables that are not local to a function.
#[derive(Default)]
pub(crate) struct Uses<'a> {
    /// In the order of their lines.
    pub(crate) globals: Vec<GlobalUse<'a>>,
    /// Whether a function assigns a local of the code around it.
    pub(crate) assigns_captured: bool,
}

impl Bytecode {
    pub(crate) fn uses(&self) -> Uses<'_> {
        let mut uses = Uses::default();
        let is_whole = Reader(&self.0).module(&mut uses).is_some();
        debug_assert!(is_whole, "Luau's bytecode has changed");
        uses.assigns_captured |= !is_whole;
        uses.globals.sort_by_key(|global| global.line);
        uses
    }
}

struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    fn module(&mut self, uses: &mut Uses<'a>) -> Option<()> {
        (self.array()? == VERSIONS).then_some(())?;
        let strings = self.list(Self::sized)?;
        // An empty list of the host's types.
        (self.array()? == [0]).then_some(())?;
        self.list(|reader| reader.function(&strings, uses))?;
        let _main = self.number()?;
        self.0.is_empty().then_some(())
    }

    fn function(&mut self, strings: &[&'a [u8]], uses: &mut Uses<'a>) -> Option<()> {
        let (_sizes_and_flags, _types) = (self.array::<5>()?, self.sized()?);
        let code = self.list(Self::array::<4>)?;
        let texts = self.list(|reader| reader.constant(strings))?;
        let (_inner, _line, _name) = (self.list(Self::number)?, self.number()?, self.number()?);
        let lines = self.lines(code.len())?;
        // No names of locals.
        (self.array()? == [0]).then_some(())?;

        let word = |at: usize| code.get(at).map(|word| u32::from_le_bytes(*word) as usize);
        let text = |constant: usize| texts.get(constant).copied().flatten();
        let mut at = 0;
        while let Some(&[operation, register, ..]) = code.get(at) {
            let (name, member) = match operation {
                GET_GLOBAL | SET_GLOBAL => (text(word(at + 1)?), None),
                // The length of a path such as `kv.get`, and then ten bits for each of its names.
                GET_IMPORT => {
                    let path = word(at + 1)?;
                    (text(path >> 20 & 1023), text(path >> 10 & 1023).filter(|_| path >> 30 > 1))
                }
                _ => (None, None),
            };
            if let Some(name) = name {
                let is_assignment = operation == SET_GLOBAL;
                let field = match code.get(at + 2) {
                    Some(&[GET_FIELD, _, of, _]) if of == register => text(word(at + 3)?),
                    _ => None,
                };
                let member = member.or(field).filter(|_| !is_assignment);
                uses.globals.push(GlobalUse { line: lines[at], name, member, is_assignment });
            }
            uses.assigns_captured |= operation == SET_CAPTURED;
            at += 1 + usize::from(WIDE.contains(&operation));
        }
        Some(())
    }

    /// Reads a constant, and gives its text if it is a string.
    fn constant(&mut self, strings: &[&'a [u8]]) -> Option<Option<&'a [u8]>> {
        match self.array()? {
            [0] => {}                      // nil
            [1] => _ = self.array::<1>()?, // a boolean
            [2] => _ = self.array::<8>()?, // a number
            [3] => return Some(strings.get(self.number()?.checked_sub(1)?).copied()),
            [4] => _ = self.array::<4>()?,       // a path
            [5] => _ = self.list(Self::number)?, // a table's keys
            [6] => _ = self.number()?,           // a function
            [8] => _ = self.list(|it| it.number().zip(it.array::<4>()))?, // a table's members
            _ => return None,
        }
        Some(None)
    }

    /// The line of each word of code: its own offset, added to a base that a group of words shares.
    fn lines(&mut self, words: usize) -> Option<Vec<i32>> {
        let [1, group_bits] = self.array()? else { return None };
        let (mut offset, mut base) = (0_u8, 0);
        let mut lines = Vec::with_capacity(words);
        for step in self.0.split_off(..words)? {
            offset = offset.wrapping_add(*step);
            lines.push(i32::from(offset));
        }
        for group in lines.chunks_mut(1 << group_bits) {
            base += i32::from_le_bytes(self.array()?);
            group.iter_mut().for_each(|line| *line += base);
        }
        Some(lines)
    }

    fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> Option<T>) -> Option<Vec<T>> {
        (0..self.number()?).map(|_| item(self)).collect()
    }

    fn sized(&mut self) -> Option<&'a [u8]> {
        let length = self.number()?;
        self.0.split_off(..length)
    }

    fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.0.split_off(..N)?.try_into().ok()
    }

    /// Seven bits to a byte, the lowest first.
    fn number(&mut self) -> Option<usize> {
        let length = self.0.iter().position(|byte| byte & 0x80 == 0)? + 1;
        let bytes = self.0.split_off(..length)?;
        Some(bytes.iter().rfold(0, |number, byte| number << 7 | usize::from(byte & 0x7f)))
    }
}

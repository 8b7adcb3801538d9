//! Which cells are numbers: those that are written as one, and survive as one.

use tinedb_proto::{Limits, Value, json};

use crate::formats::import::options::Decimal;

/// How a column writes its numbers.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Notation {
    pub decimal: Decimal,
    /// Whether thousands may be separated, by the other mark, a space or an apostrophe.
    pub grouped: bool,
}

impl Notation {
    pub const JSON: Self = Self { decimal: Decimal::Point, grouped: false };
    pub const ALL: [Self; 3] =
        [Self::JSON, Self::grouped(Decimal::Point), Self::grouped(Decimal::Comma)];

    pub const fn grouped(decimal: Decimal) -> Self {
        Self { decimal, grouped: true }
    }

    /// The number in `cell`, unless storing it would lose something: a leading zero or plus sign,
    /// or a digit that 64 bits have no room for.
    pub fn parse(self, cell: &str) -> Option<Value> {
        let cell = cell.trim();
        let is_digit = |letter: char| letter.is_ascii_digit();
        if !cell.strip_prefix('-').unwrap_or(cell).starts_with(is_digit)
            || !cell.ends_with(is_digit)
        {
            return None;
        }
        if let Ok(integer) = cell.parse()
            && !cell.trim_start_matches('-').starts_with('0')
        {
            return Some(Value::Int(integer));
        }
        if self == Self::JSON { parse_json(cell) } else { parse_json(&self.to_json(cell)?) }
    }

    /// What `parse` gives in each of `ALL`.
    pub fn parse_in_all(cell: &str) -> [Option<Value>; 3] {
        let [json, point, comma] = Self::ALL;
        match json.parse(cell) {
            plain @ Some(_) if cell.contains('.') => [plain.clone(), plain, comma.parse(cell)],
            plain @ Some(_) => [plain.clone(), plain.clone(), plain],
            None => [None, point.parse(cell), comma.parse(cell)],
        }
    }

    fn to_json(self, cell: &str) -> Option<String> {
        let (mark, other) = if self.decimal == Decimal::Point { ('.', ',') } else { (',', '.') };
        let (whole, fraction) = cell.split_once(mark).map_or((cell, None), |it| (it.0, Some(it.1)));
        let (sign, whole) = whole.strip_prefix('-').map_or(("", whole), |digits| ("-", digits));
        let spaces = [' ', '\u{a0}', '\u{202f}', '\'', '’'];
        let separator = whole.chars().find(|it| *it == other || spaces.contains(it));
        let mut literal = sign.to_owned();
        match separator {
            None => literal += whole,
            Some(_) if !self.grouped => return None,
            Some(separator) => {
                for (index, group) in whole.split(separator).enumerate() {
                    let sized = group.len() == 3 || index == 0 && (1..3).contains(&group.len());
                    if !sized || !group.bytes().all(|byte| byte.is_ascii_digit()) {
                        return None;
                    }
                    literal += group;
                }
            }
        }
        literal.extend(fraction.into_iter().flat_map(|fraction| [".", fraction]));
        Some(literal)
    }
}

fn parse_json(literal: &str) -> Option<Value> {
    match json::decode_value(literal.as_bytes(), &Limits::default()).ok()? {
        // A float that happens to have an integer's digits would not have those of its neighbours.
        Value::Float(number) if number != 0.0 && !literal.contains(['.', 'e', 'E']) => None,
        Value::Float(number) => survives(literal, number).then_some(Value::Float(number)),
        integer => Some(integer),
    }
}

/// Whether `number` prints the digits of `literal` again, in its shortest form or at their length.
fn survives(literal: &str, number: f64) -> bool {
    if literal.len() <= f64::DIGITS as usize && number.is_normal() {
        return true;
    }
    let digits = |text: &str| {
        let mantissa = text.split(['e', 'E']).next().unwrap_or_default();
        mantissa.replace(['-', '.'], "").trim_matches('0').to_owned()
    };
    let wanted = digits(literal);
    let decimals = wanted.len().saturating_sub(1);
    // No float has more than 767 digits, and formatting panics if asked for very many more.
    wanted == digits(&format!("{number:e}"))
        || decimals < 767 && wanted == digits(&format!("{number:.decimals$e}"))
}

/// The integer that a float such as `5.0` stands for, if no other rounds to the same float.
pub fn whole(number: f64) -> Option<i64> {
    (number.fract() == 0.0 && number.abs() < 2_f64.powi(53)).then_some(number as i64)
}

/// Whether `cell` is a number to a person, but has a currency, a unit or a sign that JSON lacks.
pub fn is_amount(cell: &str) -> bool {
    let is_unit = |word: &str| word.len() <= 3 && word.chars().all(char::is_alphabetic);
    let bare = cell.rsplit_once(' ').filter(|(_, unit)| is_unit(unit)).map_or(cell, |it| it.0);
    let bare = bare.trim_matches(|it: char| it.is_whitespace() || "$€£¥₹%()−-".contains(it));
    let is_numeral = |letter: char| letter.is_numeric() || ".,".contains(letter);
    (bare.len() < cell.len() || bare.starts_with('.'))
        && bare.ends_with(char::is_numeric)
        && bare.chars().all(is_numeral)
}

/// What a column's cells alone say about their notation.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Evidence {
    /// Some cell is no number in any notation.
    Text,
    /// Numbers with no mark in them.
    Integers,
    /// Digits in threes with spaces between: thousands, or else a telephone number or a list.
    Spaced,
    /// Numbers with this decimal mark, and not with the other.
    Only(Decimal),
    /// Like `1.234`: this mark is the decimal one, or else it separates thousands.
    Either(Decimal),
}

impl Evidence {
    /// The notation in which to try a column, in a file with this `delimiter` that has columns with
    /// only a decimal `point` or only a decimal `comma`. `None` means that only the user can tell.
    pub fn notation(self, delimiter: u8, [point, comma]: [bool; 2]) -> Option<Notation> {
        let decimal_comma = Some(Notation::grouped(Decimal::Comma));
        match (self, delimiter) {
            (_, b',') | (Self::Text | Self::Integers | Self::Spaced, _) => Some(Notation::JSON),
            (Self::Only(Decimal::Point), _) => Some(Notation::JSON),
            (Self::Either(Decimal::Point), _) if !comma && (point || delimiter != b';') => {
                Some(Notation::JSON)
            }
            // Semicolons are how spreadsheets make room for decimal commas. Between tabs, `1,2`
            // may as well be a list.
            (Self::Only(Decimal::Comma), b';') => decimal_comma,
            (Self::Either(Decimal::Comma), b';') if comma && !point => decimal_comma,
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_survives_is_a_number() {
        for (cell, json) in [
            ("0", "0"),
            (" -15 ", "-15"),
            ("18446744073709551615", "18446744073709551615"),
            ("1.50", "1.5"),
            ("2.0", "2.0"),
            ("1.2345E+03", "1234.5"),
            ("43.677200317400001", "43.6772003174"),
        ] {
            assert_eq!(Notation::JSON.parse(cell).unwrap().to_string(), json, "{cell}");
        }
        let endless = format!("0.{}", "1".repeat(100_000));
        for cell in [
            "",
            "007",
            "+49",
            "1.",
            ".5",
            "NaN",
            "inf",
            "true",
            "0x10",
            "1,5",
            "1 000",
            "1e999",
            "1e-999",
            "18446744073709551616",
            "100000000000000000000",
            "9007199254740993.0",
            "0.12345678901234567890123",
            &endless,
        ] {
            assert_eq!(Notation::JSON.parse(cell), None, "{cell}");
        }
    }

    #[test]
    fn thousands_come_in_threes() {
        let comma = Notation::grouped(Decimal::Comma);
        assert_eq!(comma.parse("-1.234.567,5"), Some(Value::Float(-1_234_567.5)));
        assert_eq!(comma.parse("1\u{a0}234,5"), Some(Value::Float(1234.5)));
        for cell in ["1.5", "31.01.2024", "1.2345", "0.123", ".123", "1,2,3", "1.234 567"] {
            assert_eq!(comma.parse(cell), None, "{cell}");
        }
    }
}

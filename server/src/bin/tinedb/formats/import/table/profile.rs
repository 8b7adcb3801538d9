//! What the cells of one column look like, gathered in one pass and in constant memory.

use tinedb_proto::Value;

use super::numbers::{Evidence, Notation, is_amount, whole};
use crate::formats::import::options::Decimal;

/// What programs write for a missing value. The first two are rarely meant as text.
const NULL_MARKERS: [&str; 12] =
    ["\\N", "NULL", "null", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "None", "nil", "-"];
/// For false and true. The first two pairs are rarely meant as text.
const BOOLEANS: [[&str; 2]; 6] =
    [["false", "true"], ["no", "yes"], ["f", "t"], ["n", "y"], ["off", "on"], ["0", "1"]];
/// How much of a cell is kept for a message.
const EXAMPLE_BYTES: usize = 100;

/// How many cells are of some sort, and the first of them.
#[derive(Clone, Default)]
pub struct Tally {
    pub count: usize,
    first: Option<(usize, String)>,
}

/// Empty cells and those that `--null` names count nowhere.
#[derive(Clone, Default)]
pub struct Profile {
    pub filled: usize,
    /// Cells in quotes that they did not need.
    pub quoted: Tally,
    /// Cells with a point or a comma.
    pub marked: Tally,
    has_point: bool,
    /// Like `12E3`, which may be a code, and those of them that are quoted.
    pub code_like: Tally,
    pub quoted_code_like: Tally,
    /// Numbers with a unit or a sign that JSON lacks.
    pub amounts: Tally,
    pub null_markers: usize,
    pub sure_null_markers: Tally,
    pub sure_booleans: Tally,
    /// Other words for false and true.
    pub booleans: [Tally; 2],
    pub not_boolean: Tally,
    /// In the order of `Notation::ALL`.
    readings: [Reading; 3],
}

/// The column in one notation.
#[derive(Clone, Default)]
pub struct Reading {
    /// Cells that are no numbers.
    pub strays: Tally,
    /// Whole numbers like `5.0`, like `5.00`, and like `1.2E+11`.
    pub with_one_zero: Tally,
    pub with_zeros: Tally,
    pub with_exponent: Tally,
    pub not_whole: Tally,
}

impl Tally {
    fn add_if(&mut self, applies: bool, line: usize, cell: &str) {
        if applies {
            self.count += 1;
            let example = || (line, cell[..cell.floor_char_boundary(EXAMPLE_BYTES)].to_owned());
            self.first.get_or_insert_with(example);
        }
    }

    /// The line and the text of the first.
    pub fn first(&self) -> Option<(usize, &str)> {
        self.first.as_ref().map(|(line, cell)| (*line, cell.as_str()))
    }
}

/// The pair of `BOOLEANS` that `cell` is of, and which of the two it is.
pub fn boolean(cell: &str) -> Option<(usize, bool)> {
    let index = BOOLEANS.as_flattened().iter().position(|word| word.eq_ignore_ascii_case(cell))?;
    Some((index / 2, index % 2 == 1))
}

impl Profile {
    pub fn add(&mut self, line: usize, cell: &str, is_quoted: bool) {
        let cell = cell.trim();
        if cell.is_empty() {
            return;
        }
        self.filled += 1;
        self.quoted.add_if(is_quoted, line, cell);
        let has_point = cell.contains('.');
        self.has_point |= has_point;
        self.marked.add_if(has_point || cell.contains(','), line, cell);

        let marker = NULL_MARKERS.iter().position(|marker| *marker == cell);
        self.null_markers += usize::from(marker.is_some());
        self.sure_null_markers.add_if(matches!(marker, Some(0 | 1)), line, cell);
        match boolean(cell) {
            Some((0 | 1, _)) => self.sure_booleans.add_if(true, line, cell),
            Some((2..=4, truth)) => self.booleans[usize::from(truth)].add_if(true, line, cell),
            other => self.not_boolean.add_if(other.is_none(), line, cell),
        }

        let numbers = Notation::parse_in_all(cell);
        let has_exponent = cell.contains(['e', 'E']);
        let is_code_like = numbers[0].is_some() && has_exponent && !cell.contains(['.', '+', '-']);
        self.code_like.add_if(is_code_like, line, cell);
        self.quoted_code_like.add_if(is_code_like && is_quoted, line, cell);
        self.amounts.add_if(numbers.iter().all(Option::is_none) && is_amount(cell), line, cell);
        for (reading, number) in self.readings.iter_mut().zip(numbers) {
            let tally = match number {
                None => &mut reading.strays,
                Some(Value::Float(number)) if whole(number).is_none() => &mut reading.not_whole,
                Some(Value::Float(_)) if has_exponent => &mut reading.with_exponent,
                Some(Value::Float(_)) if cell.ends_with(".0") || cell.ends_with(",0") => {
                    &mut reading.with_one_zero
                }
                Some(Value::Float(_)) => &mut reading.with_zeros,
                Some(_) => continue,
            };
            tally.add_if(true, line, cell);
        }
    }

    pub fn reading(&self, notation: Notation) -> &Reading {
        let index = Notation::ALL.iter().position(|other| *other == notation);
        &self.readings[index.expect("there are no other notations")]
    }

    pub fn evidence(&self) -> Evidence {
        match self.readings.each_ref().map(|reading| reading.strays.count == 0) {
            [true, ..] if !self.has_point => Evidence::Integers,
            [_, false, false] => Evidence::Text,
            [_, true, false] => Evidence::Only(Decimal::Point),
            [_, false, true] => Evidence::Only(Decimal::Comma),
            _ if self.has_point => Evidence::Either(Decimal::Point),
            _ if self.marked.count > 0 => Evidence::Either(Decimal::Comma),
            _ => Evidence::Spaced,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_column_is_ambiguous_only_if_every_cell_is() {
        let of = |cells: &[&str]| {
            let mut profile = Profile::default();
            cells.iter().for_each(|cell| profile.add(1, cell, false));
            profile.evidence()
        };
        assert_eq!(of(&["1", "", "2"]), Evidence::Integers);
        assert_eq!(of(&["1.234", "5"]), Evidence::Either(Decimal::Point));
        assert_eq!(of(&["1.234", "0.125"]), Evidence::Only(Decimal::Point));
        assert_eq!(of(&["1.234", "2,5"]), Evidence::Only(Decimal::Comma));
        assert_eq!(of(&["555 123 456"]), Evidence::Spaced);
    }
}

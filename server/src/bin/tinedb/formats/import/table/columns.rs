//! Gives each column of a table its type, and says where another may have been meant.

use std::borrow::Cow;

use tinedb_proto::{Value, quote};

use super::numbers::{Evidence, Notation, is_amount, whole};
use super::profile::{Profile, Reading, boolean};
use crate::formats::import::File;
use crate::formats::import::notes::Notes;
use crate::formats::import::options::{Decimal, TableOptions};
use crate::formats::{Refusal, Result, typed};

pub struct Column<'a> {
    pub name: &'a str,
    pub profile: &'a Profile,
    pub declared: Option<Declared>,
    pub is_in_key: bool,
}

/// A type that a flag asks for.
#[derive(Clone, Copy, PartialEq)]
pub enum Declared {
    Text,
    Integer,
    Boolean,
}

#[derive(Clone, Copy)]
pub enum Kind {
    Text,
    Number(Notation),
    /// Numbers that are stored as integers even where they are written `5.0`.
    Integer(Notation),
    Boolean,
}

impl Declared {
    /// Each column that a flag names, after its type and that flag.
    pub fn in_flags(options: &TableOptions) -> impl Iterator<Item = (Self, &'static str, &String)> {
        let flags = [
            (Self::Text, "--text", &options.text),
            (Self::Integer, "--integer", &options.integer),
            (Self::Boolean, "--boolean", &options.boolean),
        ];
        flags
            .into_iter()
            .flat_map(|(kind, flag, names)| names.iter().map(move |it| (kind, flag, it)))
    }
}

impl Kind {
    /// Every cell of the column is of its kind or empty, and then null unless the kind is text.
    pub fn value(self, cell: &str) -> Value {
        let value = match self {
            Self::Text => Some(cell.into()),
            Self::Number(notation) => notation.parse(cell),
            Self::Integer(notation) => match notation.parse(cell) {
                Some(Value::Float(number)) => whole(number).map(Value::Int),
                integer => integer,
            },
            Self::Boolean => boolean(cell.trim()).map(|(_, truth)| truth.into()),
        };
        value.unwrap_or_default()
    }

    pub fn in_key(self, cell: &str) -> Cow<'_, str> {
        match self {
            Self::Integer(_) => self.value(cell).to_string().into(),
            _ => cell.trim().into(),
        }
    }
}

pub fn kinds(columns: &[Column], delimiter: u8, file: &File) -> Result<Vec<Kind>> {
    let evidence = columns.iter().map(|column| match column.declared {
        Some(Declared::Text | Declared::Boolean) => Evidence::Text,
        _ => column.profile.evidence(),
    });
    let evidence: Vec<_> = evidence.collect();
    let shown = [Decimal::Point, Decimal::Comma].map(|it| evidence.contains(&Evidence::Only(it)));
    let has_bare_numbers =
        columns.iter().zip(&evidence).any(|(Column { profile, .. }, evidence)| {
            *evidence != Evidence::Text && profile.filled > 0 && profile.quoted.count == 0
        });
    let kind = |(column, evidence): (&Column, &Evidence)| {
        let notation = || match file.options.table.decimal {
            Some(decimal) => Ok(Notation::grouped(decimal)),
            None => evidence.notation(delimiter, shown).ok_or_else(|| column.ambiguous()),
        };
        match column.declared {
            Some(Declared::Text) => Ok(Kind::Text),
            Some(Declared::Boolean) => {
                column.refuse_any(
                    column.profile.not_boolean.first(),
                    "--boolean",
                    "true or false",
                )?;
                Ok(Kind::Boolean)
            }
            Some(Declared::Integer) => {
                let notation = notation()?;
                let Reading { strays, not_whole, .. } = column.profile.reading(notation);
                column.refuse_any(
                    strays.first().or(not_whole.first()),
                    "--integer",
                    "an integer",
                )?;
                Ok(Kind::Integer(notation))
            }
            None => Ok(column.infer(notation()?, has_bare_numbers, &file.notes)),
        }
    };
    columns.iter().zip(&evidence).map(kind).collect()
}

impl Column<'_> {
    fn infer(&self, notation: Notation, has_bare_numbers: bool, notes: &Notes) -> Kind {
        let (profile, reading) = (self.profile, self.profile.reading(notation));
        let (name, typed_name) = (quote(self.name), typed(self.name));
        let note = |(line, cell): (usize, &str), says: &str| {
            notes.add(line, format!("{} in {name} {says}", quote(cell)));
        };
        let as_text = format!("keep the column as it is written with --text {typed_name}");
        if profile.filled == 0 || reading.strays.count > 0 {
            self.explain_text(reading, notes);
            return Kind::Text;
        }
        if let Some(code) = profile.quoted_code_like.first() {
            note(code, "is quoted and may be a code, so the column stays text");
            return Kind::Text;
        }
        let zeros = reading.with_one_zero.first().or(reading.with_zeros.first());
        let is_whole = reading.not_whole.count + reading.with_exponent.count == 0;
        if let Some(cell) = zeros.filter(|_| is_whole && self.is_in_key) {
            note(cell, &format!("is taken as an integer, also in the key; or {as_text}"));
            return Kind::Integer(notation);
        }

        if let Some(code) = profile.code_like.first() {
            note(
                code,
                &format!("is read as a number with an exponent; if it is a code, {as_text}"),
            );
        } else if let Some(cell) =
            reading.with_exponent.first().or(zeros).filter(|_| self.is_in_key)
        {
            let way_out = format!("--integer {typed_name} writes whole numbers in plain digits");
            note(cell, &format!("goes into the key as it is written; {way_out}"));
        } else if let Some(cell) = zeros.filter(|_| is_whole && reading.with_zeros.count == 0) {
            let way_out = format!("all are whole, so --integer {typed_name} makes them integers");
            note(cell, &format!("is stored as a float; {way_out}"));
        } else if let Some(cell) = profile.quoted.first()
            && profile.quoted.count == profile.filled
            && has_bare_numbers
        {
            note(
                cell,
                &format!("is stored as a number, though others have no quotes; or {as_text}"),
            );
        }
        Kind::Number(notation)
    }

    /// Says why a column that looks like something else stays text.
    fn explain_text(&self, reading: &Reading, notes: &Notes) {
        let (profile, name, typed_name) = (self.profile, quote(self.name), typed(self.name));
        let Some((line, stray)) = reading.strays.first() else { return };
        let [falses, trues] = &profile.booleans;
        let is_boolean = profile.not_boolean.count == profile.null_markers;
        let unsure = falses.first().min(trues.first()).filter(|_| falses.count * trues.count > 0);
        if let Some((line, cell)) = profile.sure_booleans.first().or(unsure).filter(|_| is_boolean)
        {
            let cause = format!("{name} stays text, and in Luau any text is true");
            let way_out = format!("store {} as a boolean with --boolean {typed_name}", quote(cell));
            return notes.add(line, format!("{cause}; {way_out}"));
        }

        let numeric = profile.filled - reading.strays.count + profile.amounts.count;
        let way_out = if profile.evidence() != Evidence::Text {
            "to read it as one, name the decimal mark with --decimal".to_owned()
        } else if numeric == 0 || 2 * numeric < profile.filled - profile.null_markers {
            if let Some((line, marker)) = profile.sure_null_markers.first() {
                let way_out = format!("if it stands for no value, add --null {}", typed(marker));
                notes.once("null", line, || format!("{name} has the text {marker}; {way_out}"));
            }
            return;
        } else if is_amount(stray) || stray.bytes().all(|byte| byte.is_ascii_digit()) {
            format!("rewrite it, or confirm that the column is text with --text {typed_name}")
        } else {
            format!("fix it, or if it stands for no value, add --null {}", typed(stray))
        };
        let stray = quote(stray);
        notes.add(
            line,
            format!("{name} stays text, since {stray} is not a plain number; {way_out}"),
        );
    }

    fn refuse_any(&self, misfit: Option<(usize, &str)>, flag: &str, wanted: &str) -> Result<()> {
        misfit.map_or(Ok(()), |(line, cell)| {
            let cause =
                format!("{flag} names {}, but {} is not {wanted}", quote(self.name), quote(cell));
            let way_out =
                format!("fix it, or if it stands for no value, add --null {}", typed(cell));
            Err(Refusal::on_line(line, format!("{cause}; {way_out}")))
        })
    }

    fn ambiguous(&self) -> Refusal {
        let (line, cell) = self.profile.marked.first().unwrap_or_default();
        let (cell, name) = (quote(cell), quote(self.name));
        let cause = format!("{cell} in the column {name} can be read in more than one way");
        let way_out =
            "use --decimal comma or --decimal point, or keep the column as it is with --text";
        Refusal::on_line(line, format!("{cause}; {way_out}"))
    }
}

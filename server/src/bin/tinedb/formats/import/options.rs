//! The flags of `tinedb import` that say how to read a file.

use std::path::Path;

use clap::ValueEnum;
use encoding_rs::Encoding;

use super::json::NOT_FINITE;
use super::template::Template;
use crate::formats::{Refusal, Result};

#[derive(clap::Args)]
pub struct Options {
    /// Each row's key, such as 'route:{src}:{dst}' or 'order:{user.id}:{n:06}'; leave it out for
    /// an export
    #[arg(long, value_name = "TEMPLATE", value_parser = Template::parse)]
    pub key: Option<Template>,
    /// What to do with rows that have the same key; they are reported in any case
    #[arg(long, value_name = "KEEP", default_value = "last")]
    pub duplicates: Duplicates,
    /// Leave out rows in which a part of the key is empty or null, instead of failing
    #[arg(long, requires = "key")]
    pub skip_keyless: bool,
    /// The kind of file [default: by its extension, or else its first character]
    #[arg(long)]
    format: Option<Format>,
    /// The code page of a file that is not Unicode, such as windows-1252
    #[arg(long, value_name = "NAME", value_parser = encoding)]
    pub encoding: Option<&'static Encoding>,
    /// A cell that stands for null, such as '\N' or '', or NaN in JSON; may be repeated
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    pub null: Vec<String>,
    /// The member of a JSON object whose array holds the records, such as data or result.items
    #[arg(long, value_name = "MEMBER")]
    pub records: Option<String>,
    #[command(flatten)]
    pub table: TableOptions,
}

#[derive(clap::Args)]
#[command(next_help_heading = "CSV and TSV")]
pub struct TableOptions {
    /// The names of the columns, for a file with no header
    #[arg(long, value_name = "A,B,C", value_delimiter = ',')]
    pub columns: Vec<String>,
    /// Columns that stay text even if every cell is a number
    #[arg(long, value_name = "A,B", value_delimiter = ',')]
    pub text: Vec<String>,
    /// Columns of whole numbers, stored as integers even if they are written 5.0
    #[arg(long, value_name = "A,B", value_delimiter = ',')]
    pub integer: Vec<String>,
    /// Columns of true and false, yes and no, t and f, y and n, on and off, or 1 and 0
    #[arg(long, value_name = "A,B", value_delimiter = ',')]
    pub boolean: Vec<String>,
    /// The character between cells, or "tab" [default: detected]
    #[arg(long, value_name = "CHARACTER", value_parser = delimiter)]
    pub delimiter: Option<u8>,
    /// The decimal mark; the other mark may then separate thousands [default: detected]
    #[arg(long, value_name = "MARK")]
    pub decimal: Option<Decimal>,
    /// How many lines at the top are no part of the table [default: those above the header]
    #[arg(long, value_name = "LINES")]
    pub skip: Option<usize>,
    /// How many rows at the bottom are no part of the table, such as totals
    #[arg(long, value_name = "ROWS")]
    pub skip_last: Option<usize>,
    /// Double quotes are ordinary characters, as in some TSV files
    #[arg(long)]
    pub no_quotes: bool,
    /// A backslash escapes a quote, a delimiter, a line end or itself, as in "5\" nail"
    #[arg(long)]
    pub backslash_escapes: bool,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Format {
    /// Cells with any delimiter
    #[value(alias = "tsv")]
    Csv,
    /// JSON Lines, or one array
    #[value(alias = "jsonl")]
    Json,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Duplicates {
    /// Keep the first of them
    First,
    /// Keep the last of them
    Last,
    /// Import nothing
    Error,
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum Decimal {
    /// 1,234.5
    #[value(alias = ".")]
    Point,
    /// 1.234,5
    #[value(alias = ",")]
    Comma,
}

impl Options {
    /// The format of the file at `path`, which begins with `head`.
    pub fn format(&self, path: &Path, head: &str) -> Format {
        let extension = path.extension().unwrap_or_default().to_ascii_lowercase();
        let first = head.chars().next();
        self.format.unwrap_or(match (extension.to_str(), first) {
            (Some("json" | "jsonl" | "ndjson"), _) => Format::Json,
            (_, None | Some('{')) if self.key.is_none() => Format::Json,
            (Some("csv" | "tsv"), _) => Format::Csv,
            (_, Some('{' | '[')) if self.table.columns.is_empty() => Format::Json,
            _ => Format::Csv,
        })
    }

    /// Refuses a flag that would have no effect.
    pub fn check_for(&self, format: Format) -> Result<()> {
        let cell = self.null.iter().find(|null| !NOT_FINITE.contains(&null.as_str()));
        Err(Refusal(match (format, self.table.first_given()) {
            (Format::Json, Some(flag)) => format!("this is JSON, and {flag} is for CSV and TSV"),
            (Format::Json, None) if cell.is_some() => {
                format!("this is JSON, where --null can only name {}", NOT_FINITE.join(", "))
            }
            (Format::Csv, _) if self.records.is_some() => {
                "this is CSV or TSV, and --records is for JSON".to_owned()
            }
            _ => return Ok(()),
        }))
    }

    pub fn is_null(&self, cell: &str) -> bool {
        self.null.iter().any(|null| null == cell.trim() || null == cell)
    }
}

impl TableOptions {
    fn first_given(&self) -> Option<&'static str> {
        let flags = [
            ("--columns", !self.columns.is_empty()),
            ("--text", !self.text.is_empty()),
            ("--integer", !self.integer.is_empty()),
            ("--boolean", !self.boolean.is_empty()),
            ("--delimiter", self.delimiter.is_some()),
            ("--decimal", self.decimal.is_some()),
            ("--skip", self.skip.is_some()),
            ("--skip-last", self.skip_last.is_some()),
            ("--no-quotes", self.no_quotes),
            ("--backslash-escapes", self.backslash_escapes),
        ];
        flags.into_iter().find_map(|(flag, given)| given.then_some(flag))
    }
}

fn encoding(name: &str) -> Result<&'static Encoding, &'static str> {
    let name = name.to_ascii_lowercase().replace("cp932", "shift_jis");
    let name = name.replace("cp936", "gbk").replace("cp949", "euc-kr").replace("latin-1", "latin1");
    Encoding::for_label_no_replacement(name.as_bytes())
        .ok_or("unknown encoding; some that are known: windows-1252, iso-8859-2, shift_jis, utf-16")
}

fn delimiter(text: &str) -> Result<u8, &'static str> {
    match text.as_bytes() {
        b"tab" | br"\t" => Ok(b'\t'),
        &[byte] if !b"\"\r\n".contains(&byte) => Ok(byte),
        _ => Err("give one ASCII character other than a quote or a line end, or \"tab\""),
    }
}

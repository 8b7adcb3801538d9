//! The flags of `tinedb import`.

use std::path::PathBuf;

use clap::ValueEnum;
use encoding_rs::Encoding;

use super::template::Template;
use crate::commands::Remote;

#[derive(clap::Args)]
pub struct Flags {
    /// CSV, TSV, JSON Lines or a JSON array; - is standard input
    pub file: PathBuf,
    /// Each row's key, such as 'route:{src}:{dst}'; leave it out for an export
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
    #[command(flatten)]
    pub remote: Remote,
    #[command(flatten)]
    pub table: TableFlags,
}

#[derive(clap::Args)]
#[command(next_help_heading = "CSV and TSV")]
pub struct TableFlags {
    /// The names of the columns, for a file with no header
    #[arg(long, value_name = "A,B,C", value_delimiter = ',')]
    pub columns: Vec<String>,
    /// A cell that stands for null, such as '\N' or ''; may be repeated
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    pub null: Vec<String>,
    /// Columns that stay text even if every cell is a number
    #[arg(long, value_name = "A,B", value_delimiter = ',')]
    pub text: Vec<String>,
    /// The character between cells, or "tab" [default: detected]
    #[arg(long, value_name = "CHARACTER", value_parser = delimiter)]
    pub delimiter: Option<u8>,
    /// The decimal mark; the other mark may then separate thousands [default: detected]
    #[arg(long, value_name = "MARK")]
    pub decimal: Option<Decimal>,
    /// How many lines at the top are no part of the table [default: those above the header]
    #[arg(long, value_name = "LINES")]
    pub skip: Option<usize>,
    /// Double quotes are ordinary characters, as in some TSV files
    #[arg(long)]
    pub no_quotes: bool,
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

impl Flags {
    pub fn format(&self, text: &str) -> Format {
        let extension = self.file.extension().unwrap_or_default().to_ascii_lowercase();
        let first = text.trim_start().chars().next();
        self.format.unwrap_or(match (extension.to_str(), first) {
            (Some("json" | "jsonl" | "ndjson"), _) => Format::Json,
            (_, None | Some('{')) if self.key.is_none() => Format::Json,
            (Some("csv" | "tsv"), _) => Format::Csv,
            (_, Some('{' | '[')) if self.table.columns.is_empty() => Format::Json,
            _ => Format::Csv,
        })
    }
}

impl TableFlags {
    pub fn first_given(&self) -> Option<&'static str> {
        let flags = [
            ("--columns", !self.columns.is_empty()),
            ("--null", !self.null.is_empty()),
            ("--text", !self.text.is_empty()),
            ("--delimiter", self.delimiter.is_some()),
            ("--decimal", self.decimal.is_some()),
            ("--skip", self.skip.is_some()),
            ("--no-quotes", self.no_quotes),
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

//! Imports an export a block at a time, so that a file of any size takes little memory here.
//!
//! This works for a file just as `export` wrote it: UTF-8, a record a line, and the keys ascending,
//! which rules out duplicates. At the first sign of anything else it gives up, with nothing
//! written, and leaves the file to be read as a whole.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Read};

use tinedb_client::{Client, Text};

use super::batch::Batch;
use super::flags::{Flags, Format};
use super::{Summary, records, upload};
use crate::commands::lines::Lines;
use crate::commands::{Result, progress};

const BLOCK_BYTES: u64 = 1 << 20;

/// The file, if it may be an export and can be read again.
pub fn open(flags: &Flags) -> Option<BufReader<File>> {
    let is_plain = flags.key.is_none()
        && flags.encoding.is_none()
        && flags.table.first_given().is_none()
        && matches!(flags.format("{"), Format::Json);
    let is_file = flags.file != *"-" && fs::metadata(&flags.file).is_ok_and(|it| it.is_file());
    let mut file = BufReader::new((is_plain && is_file).then(|| File::open(&flags.file))?.ok()?);
    file.fill_buf().ok()?.starts_with(b"{\"").then_some(file)
}

/// `None` if it gave up.
pub async fn stream(client: &Client, mut file: BufReader<File>) -> Result<Option<Summary>> {
    let bar = progress::keys("importing", None);
    let txn = client.begin_bulk(false).await?;
    let mut summary = Summary::default();
    let (mut line, mut last_key) = (1, Text::from(""));
    while let Some(block) = next_block(&mut file) {
        if block.is_empty() {
            summary.version = txn.commit().await?.version;
            return Ok(Some(summary));
        }
        let mut batch = Batch::default();
        let is_export = block.trim_start().starts_with('{')
            && records::read(&block, line, None, &mut batch).is_ok()
            && batch
                .entries
                .iter()
                .all(|it| std::mem::replace(&mut last_key, it.key.clone()) < it.key);
        if !is_export || !upload::send(&txn, &batch, upload::REQUEST_BYTES, &bar).await? {
            break;
        }
        line = Lines::starting_at(&block, line).at(block.len());
        summary.keys += batch.entries.len();
        summary.modules += batch.modules.len();
    }
    txn.rollback().await?;
    Ok(None)
}

/// Whole lines; none at the end of the file.
fn next_block(file: &mut BufReader<File>) -> Option<String> {
    let mut block = Vec::new();
    file.by_ref().take(BLOCK_BYTES).read_to_end(&mut block).ok()?;
    file.read_until(b'\n', &mut block).ok()?;
    String::from_utf8(block).ok()
}

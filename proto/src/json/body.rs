//! Reads the outermost object of each route's body.

use std::sync::Arc;

use super::reader::Reader;
use super::value::{mismatch, repeated, unknown};
use crate::{Consistency, Error, Op, Options, Ordering, Result, TuningSetting};

pub(super) fn txn(reader: &mut Reader) -> Result<(Arc<[Op]>, Options)> {
    let known = ["ops", "ordering", "read_only", "timeout_ms", "dry_run", "consistency"];
    let (ops, options) = txn_fields(reader, &known)?;
    Ok((ops.ok_or_else(no_ops)?, options))
}

pub(super) fn options(reader: &mut Reader) -> Result<Options> {
    if reader.peek().is_none() {
        return Ok(Options::default());
    }
    Ok(txn_fields(reader, &["ordering", "read_only", "timeout_ms", "consistency"])?.1)
}

pub(super) fn ops(reader: &mut Reader) -> Result<Arc<[Op]>> {
    txn_fields(reader, &["ops"])?.0.ok_or_else(no_ops)
}

fn no_ops() -> Error {
    Error::bad_request("the body needs the field `ops`, an array of operations")
}

fn txn_fields(reader: &mut Reader, known: &[&str]) -> Result<(Option<Arc<[Op]>>, Options)> {
    let (mut ops, mut options) = (None, Options::default());
    fields(reader, known, |reader, name| {
        match name {
            "ops" => ops = Some(super::op::list(reader, 0, &mut 0)?),
            "read_only" => options.read_only = reader.flag_field(name)?,
            "dry_run" => options.dry_run = reader.flag_field(name)?,
            "consistency" => {
                let level = reader.value()?;
                let wrong_type = || mismatch(name, "\"linearizable\" or \"stale\"", &level);
                options.consistency =
                    Consistency::from_name(level.as_str().ok_or_else(wrong_type)?)?;
            }
            "timeout_ms" => options.timeout_ms = Some(reader.count_field(name)?),
            _ => {
                let ordering = reader.value()?;
                options.ordering = match ordering.as_str() {
                    Some("strong") => Ordering::Strong,
                    Some("weak") => Ordering::Weak,
                    _ => return Err(mismatch(name, "\"strong\" or \"weak\"", &ordering)),
                };
            }
        }
        Ok(())
    })?;
    Ok((ops, options))
}

pub(super) fn tuning(reader: &mut Reader) -> Result<TuningSetting> {
    let (mut mode, mut top_level, mut futures_per_txn) = (None, None, None);
    fields(reader, &["mode", "top_level", "futures_per_txn"], |reader, name| {
        let size = |count: u64| Some(usize::try_from(count).unwrap_or(usize::MAX));
        match name {
            "mode" => mode = Some(reader.value()?),
            "top_level" => top_level = size(reader.count_field(name)?),
            _ => futures_per_txn = size(reader.count_field(name)?),
        }
        Ok(())
    })?;
    let mode = mode.ok_or_else(|| {
        Error::bad_request("the body needs the field `mode`, \"auto\" or \"fixed\"")
    })?;
    match (mode.as_str(), top_level, futures_per_txn) {
        (Some("auto"), None, None) => Ok(TuningSetting::Auto),
        (Some("auto"), ..) => Err(Error::bad_request(
            "`top_level` and `futures_per_txn` apply only to the mode \"fixed\"",
        )),
        (Some("fixed"), Some(top_level), Some(futures_per_txn)) => {
            Ok(TuningSetting::Fixed { top_level, futures_per_txn })
        }
        (Some("fixed"), ..) => Err(Error::bad_request(
            "the mode \"fixed\" needs both `top_level` and `futures_per_txn`",
        )),
        _ => Err(mismatch("mode", "\"auto\" or \"fixed\"", &mode)),
    }
}

/// Calls `field` for each member of the body that is `known` and not null.
fn fields(
    reader: &mut Reader,
    known: &[&str],
    mut field: impl FnMut(&mut Reader, &str) -> Result<()>,
) -> Result<()> {
    reader.open(b'{', "the body")?;
    let mut seen = 0_u32;
    reader.members(|reader, name| {
        let index = known.iter().position(|known| *known == name);
        let bit = 1 << index.ok_or_else(|| unknown(name, "this body", known))?;
        if seen & bit != 0 {
            return Err(repeated(name));
        }
        seen |= bit;
        if reader.eat_word("null") { Ok(()) } else { field(reader, name) }
    })
}

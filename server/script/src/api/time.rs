//! `time.format` and `time.parse`. Neither reads the clock; `txn.now` gives the time.

use chrono::{DateTime, Datelike, SecondsFormat};
use tinedb_proto::quote;

use super::arguments;
use crate::run::{Outcome, Run, Stack, fault};

/// Always has milliseconds, so that the texts sort as the times do.
pub(super) fn format(stack: &mut Stack, _: &Run) -> Outcome {
    let time = (stack.number(1).filter(|unix_ms| unix_ms.is_finite()))
        .and_then(|unix_ms| DateTime::from_timestamp_millis(unix_ms.floor() as i64))
        .filter(|time| (0..=9999).contains(&time.year()))
        .ok_or_else(|| {
            let expected = "Unix milliseconds within the years 0 to 9999";
            arguments::mismatch(stack, 1, "the argument of time.format", expected)
        })?;
    stack.push_bytes(time.to_rfc3339_opts(SecondsFormat::Millis, true));
    Ok(1)
}

pub(super) fn parse(stack: &mut Stack, _: &Run) -> Outcome {
    let text = arguments::text(stack, 1, "the argument of time.parse")?;
    let time = DateTime::parse_from_rfc3339(text).map_err(|cause| {
        fault(format!(
            "{} is no RFC 3339 time ({cause}); write it as 2024-05-17T09:30:00Z or \
             2024-05-17T11:30:00.250+02:00",
            quote(text)
        ))
    })?;
    stack.push_number(time.timestamp_millis() as f64);
    Ok(1)
}

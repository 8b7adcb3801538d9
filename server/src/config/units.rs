//! Sizes and durations as people write them in flags.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

const SIZE_UNITS: &[(&str, u64)] =
    &[("GiB", 1 << 30), ("MiB", 1 << 20), ("KiB", 1 << 10), ("B", 1)];
const TIME_UNITS: &[(&str, u64)] = &[("h", 3_600_000), ("m", 60_000), ("s", 1000), ("ms", 1)];

/// Keeps every deadline within what the clocks can hold.
const LONGEST: Duration = Duration::from_secs(100_000 * 3600);

/// Text that is no size or duration. Its message gives examples.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("expected {0}")]
pub struct UnitError(&'static str);

/// Reads a number of bytes above zero, such as `4096`, `64MiB` or `1.5GB`.
pub fn parse_size(text: &str) -> Result<usize, UnitError> {
    let text: String = text.split_whitespace().collect();
    let bytes = parse_size::parse_size(text).ok().and_then(|it| it.try_into().ok());
    let expected = UnitError("a size above zero, such as 4096, 512KiB, 64MiB or 1GiB");
    bytes.filter(|&bytes| bytes > 0).ok_or(expected)
}

/// Reads a duration, such as `0s`, `500ms` or `1h30m`. Case does not matter, so `5M` is five minutes.
pub fn parse_duration(text: &str) -> Result<Duration, UnitError> {
    let duration = humantime::parse_duration(&text.trim_start_matches('+').to_lowercase()).ok();
    let expected = UnitError("a duration of up to 100000h, such as 500ms, 30s, 5m or 24h");
    duration.filter(|&duration| duration <= LONGEST).ok_or(expected)
}

/// A flag's number of bytes, which prints as it could be typed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Size(pub usize);

/// A flag's time limit of at least a millisecond, which prints as it could be typed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span(pub Duration);

impl FromStr for Size {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        parse_size(text).map(Self)
    }
}

impl FromStr for Span {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        let duration = Some(parse_duration(text)?).filter(|it| it.as_millis() > 0);
        duration.map(Self).ok_or(UnitError("a duration of at least 1ms"))
    }
}

impl fmt::Display for Size {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_in_largest_unit(out, self.0 as u64, SIZE_UNITS)
    }
}

impl fmt::Display for Span {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_in_largest_unit(out, self.0.as_millis() as u64, TIME_UNITS)
    }
}

fn write_in_largest_unit(
    out: &mut fmt::Formatter<'_>,
    amount: u64,
    units: &[(&str, u64)],
) -> fmt::Result {
    let whole = units.iter().find(|(_, scale)| amount.is_multiple_of(*scale));
    let (name, scale) = whole.expect("the last unit is 1");
    write!(out, "{}{name}", amount / scale)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Every way in which release 0.1.0 took 12 of a unit.
    fn spellings(unit: &str) -> impl Iterator<Item = String> {
        let cases = [unit.to_owned(), unit.to_lowercase(), unit.to_uppercase()];
        cases
            .into_iter()
            .flat_map(|it| [format!("12{it}"), format!("012 {it} "), format!("12\t{it}")])
    }

    #[test]
    fn every_released_spelling_keeps_its_meaning() {
        let decimal = [("GB", 1_000_000_000), ("MB", 1_000_000), ("kB", 1000), ("", 1)];
        for &(unit, bytes) in SIZE_UNITS.iter().chain(&decimal) {
            for text in spellings(unit) {
                assert_eq!(text.parse(), Ok(Size(12 * bytes as usize)), "{text:?}");
            }
        }
        for &(unit, ms) in TIME_UNITS {
            for text in spellings(unit) {
                assert_eq!(text.parse(), Ok(Span(Duration::from_millis(12 * ms))), "{text:?}");
            }
        }
        assert_eq!(usize::MAX.to_string().parse(), Ok(Size(usize::MAX)));
        assert_eq!(parse_duration("0s"), Ok(Duration::ZERO));
    }

    #[test]
    fn sizes_parse_and_print() {
        assert_eq!("1.5GiB".parse(), Ok(Size(3 << 29)));
        assert_eq!(Size(64 << 20).to_string(), "64MiB");
        for bad in ["", "0", "MiB", "-1", "1,5GiB", "99999999999999GiB"] {
            assert!(bad.parse::<Size>().is_err(), "{bad}");
        }
    }

    #[test]
    fn durations_need_a_unit() {
        assert_eq!("1m30s".parse(), Ok(Span(Duration::from_secs(90))));
        assert_eq!(Span(Duration::from_secs(86_400)).to_string(), "24h");
        for bad in ["30", "0s", "5us", "100001h"] {
            assert!(bad.parse::<Span>().is_err(), "{bad}");
        }
    }
}

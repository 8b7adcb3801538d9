//! Sizes and durations as people write them in flags.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

const SIZE_UNITS: &[(&str, u64)] =
    &[("GiB", 1 << 30), ("MiB", 1 << 20), ("KiB", 1 << 10), ("B", 1)];
const DECIMAL_SIZE_UNITS: &[(&str, u64)] =
    &[("GB", 1_000_000_000), ("MB", 1_000_000), ("kB", 1000), ("", 1)];
const TIME_UNITS: &[(&str, u64)] = &[("h", 3_600_000), ("m", 60_000), ("s", 1000), ("ms", 1)];

/// Keeps every deadline within what the clocks can hold.
const LONGEST_MS: u64 = 100_000 * 3_600_000;

/// A number of bytes, such as `64MiB`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Size(pub usize);

/// A length of time, such as `30s`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Span(pub Duration);

impl FromStr for Size {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        parse(text, SIZE_UNITS)
            .or_else(|| parse(text, DECIMAL_SIZE_UNITS))
            .and_then(|bytes| bytes.try_into().ok())
            .map(Self)
            .ok_or("expected a whole size above zero, such as 4096, 512KiB, 64MiB or 1GiB")
    }
}

impl FromStr for Span {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        parse(text, TIME_UNITS)
            .filter(|&ms| ms <= LONGEST_MS)
            .map(|ms| Self(Duration::from_millis(ms)))
            .ok_or("expected a whole duration from 1ms to 100000h, such as 500ms, 30s, 5m or 24h")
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

fn parse(text: &str, units: &[(&str, u64)]) -> Option<u64> {
    let digits = text.bytes().take_while(u8::is_ascii_digit).count();
    let (number, unit) = text.split_at(digits);
    let (_, scale) = units.iter().find(|(name, _)| name.eq_ignore_ascii_case(unit.trim()))?;
    number.parse::<u64>().ok()?.checked_mul(*scale).filter(|&amount| amount > 0)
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

    #[test]
    fn sizes_parse_and_print() {
        assert_eq!("4096".parse(), Ok(Size(4096)));
        assert_eq!("64 mib".parse(), Ok(Size(64 << 20)));
        assert_eq!("2MB".parse(), Ok(Size(2_000_000)));
        assert_eq!(Size(64 << 20).to_string(), "64MiB");
        for bad in ["", "0", "MiB", "-1", "1.5GiB", "99999999999999GiB"] {
            assert!(bad.parse::<Size>().is_err(), "{bad}");
        }
    }

    #[test]
    fn durations_need_a_unit() {
        assert_eq!("1500ms".parse(), Ok(Span(Duration::from_millis(1500))));
        assert_eq!(Span(Duration::from_secs(86_400)).to_string(), "24h");
        for bad in ["30", "0s", "100001h"] {
            assert!(bad.parse::<Span>().is_err(), "{bad}");
        }
    }
}

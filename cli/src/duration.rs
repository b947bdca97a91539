//! Durations as people write them. This file stands alone, for the sake of the fuzz targets.

use std::time::Duration;

const MAX_TEXT: usize = 100;
/// Deadlines are 64-bit counts of nanoseconds, which reach 584 years.
const LONGEST: Duration = Duration::from_secs(500 * 31_557_600);
const EXAMPLES: &str = "write it like 250us, 200ms, 1.5s or 2h 30m";

/// Parses `250us`, `1.5s` or `2h 30m`. The error gives the cause and the cure.
pub fn parse(text: &str) -> Result<Duration, String> {
    let text = text.trim();
    if text.len() > MAX_TEXT {
        return Err(format!("a duration has at most {MAX_TEXT} bytes; {EXAMPLES}"));
    }
    if text.starts_with('-') {
        return Err("a duration cannot be negative; 0s means now".into());
    }
    if text.split(|c: char| !c.is_alphabetic()).any(|unit| unit == "M") {
        return Err("M could mean minutes or months; write m or months".into());
    }
    // Unicode has two letters mu, and keyboards give either.
    match humantime::parse_duration(&text.to_ascii_lowercase().replace(['µ', 'μ'], "u")) {
        Ok(duration) if duration <= LONGEST => Ok(duration),
        Ok(_) | Err(humantime::DurationError::NumberOverflow) => {
            Err("a duration is a whole number of nanoseconds, and at most 500 years".into())
        }
        Err(_) if !text.is_empty() && text.bytes().all(|b| b.is_ascii_digit() || b == b'.') => {
            Err(format!("a duration needs a unit, as in {text}s or {text}ms"))
        }
        Err(_) => Err(format!("that is not a duration; {EXAMPLES}")),
    }
}

/// [`parse`], but not zero.
pub fn period(text: &str) -> Result<Duration, String> {
    let period = Some(parse(text)?).filter(|period| !period.is_zero());
    period.ok_or_else(|| "a period cannot be zero; leave it out to fire once".into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_are_read_exactly() {
        let cases = [
            ("0", 0),
            ("1ns", 1),
            ("250us", 250_000),
            ("250µs", 250_000),
            ("250μs", 250_000),
            (" 200 MS ", 200_000_000),
            ("1.5s", 1_500_000_000),
            ("2h 30m", 9_000_000_000_000),
        ];
        for (text, nanos) in cases {
            assert_eq!(parse(text), Ok(Duration::from_nanos(nanos)), "{text}");
        }
    }

    #[test]
    fn a_refusal_names_its_cause() {
        let cases = [
            ("5", "5s or 5ms"),
            ("1.5", "needs a unit"),
            ("-1s", "negative"),
            ("5M", "minutes or months"),
            ("501y", "500 years"),
            ("99999999999999999999s", "500 years"),
            ("1,5s", "not a duration"),
            ("", "not a duration"),
            (&"1s".repeat(51), "100 bytes"),
        ];
        for (text, cause) in cases {
            assert!(parse(text).unwrap_err().contains(cause), "{text}: {:?}", parse(text));
        }
    }
}

//! Durations as people write them and programs print them.
//!
//! The arithmetic is decimal and exact, and only the sum is rounded: up, so that no timer is early.
//! This file stands alone, for the sake of the fuzz targets.

use std::time::Duration;

const MAX_TEXT: usize = 100;
/// Deadlines are 64-bit counts of nanoseconds, which reach 584 years.
const LONGEST: Duration = Duration::from_secs(500 * 31_557_600);
/// An exponent beyond this gives the same result as this, in a text of [`MAX_TEXT`] bytes.
const MAX_EXPONENT: i32 = 1000;
const EXAMPLES: &str = "write it like 250us, 200ms, 1.5s or 2h 30m";

/// Parses `250us`, `1e-05s`, `2h 30m`, `0:00:01.5` or `PT1.5S`. The error gives the cause and the
/// cure.
pub fn parse(text: &str) -> Result<Duration, String> {
    let text = text.trim();
    if text.len() > MAX_TEXT {
        return Err(format!("a duration has at most {MAX_TEXT} bytes; {EXAMPLES}"));
    }
    let unsigned = text.strip_prefix(['+', '-']).unwrap_or(text);
    // Unicode has two letters mu, and keyboards give either.
    let folded = unsigned.to_ascii_lowercase().replace(['µ', 'μ'], "u");
    let terms = match folded.strip_prefix('p') {
        Some(iso) => iso_terms(iso),
        None if text.split(|c: char| !c.is_alphabetic()).any(|unit| unit == "M") => {
            return Err("M could mean minutes or months; write m or months".into());
        }
        None => terms(&folded),
    };
    let bare = Number::take(&folded).filter(|(_, rest)| rest.is_empty());
    let sum = match (terms, bare) {
        (Some(terms), _) => sum(&terms),
        (None, Some((Number(digits), _))) if digits.is_empty() => Some(Duration::ZERO),
        (None, Some(_)) if text.starts_with('-') => None,
        (None, Some(_)) => {
            return Err(format!("a duration needs a unit, as in {text}s or {text}ms"));
        }
        (None, None) => return Err(format!("that is not a duration; {EXAMPLES}")),
    };
    // Floating-point arithmetic has a negative zero.
    if text.starts_with('-') && sum != Some(Duration::ZERO) {
        return Err("a duration cannot be negative; 0s means now".into());
    }
    sum.filter(|&sum| sum <= LONGEST).ok_or_else(|| "a duration is at most 500 years".into())
}

/// [`parse`], but not zero.
pub fn period(text: &str) -> Result<Duration, String> {
    let period = Some(parse(text)?).filter(|period| !period.is_zero());
    period.ok_or_else(|| "a period cannot be zero; leave it out to fire once".into())
}

/// A decimal number, as its digits other than zero, each after its power of ten.
struct Number(Vec<(i32, u8)>);

/// A number of some unit.
type Term = (Number, Duration);

impl Number {
    /// The number that `text` starts with, and the rest.
    fn take(text: &str) -> Option<(Self, &str)> {
        let (whole, rest) = grouped_digits(text);
        let (fraction, mut rest) = rest.strip_prefix('.').map_or((vec![], rest), grouped_digits);
        if whole.is_empty() && fraction.is_empty() {
            return None;
        }
        let mut exponent = 0;
        if let Some(signed) = rest.strip_prefix('e') {
            let (digits, after) = digits(signed.strip_prefix(['+', '-']).unwrap_or(signed));
            if digits.is_empty() {
                return None;
            }
            let size = digits.parse().unwrap_or(MAX_EXPONENT).min(MAX_EXPONENT);
            (exponent, rest) = (if signed.starts_with('-') { -size } else { size }, after);
        }
        let highest = whole.len() as i32 - 1 + exponent;
        let places = (0..).map(|index| highest - index).zip(whole.into_iter().chain(fraction));
        Some((Self(places.filter(|&(_, digit)| digit != 0).collect()), rest))
    }
}

fn digits(text: &str) -> (&str, &str) {
    text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()))
}

/// Leading digits, which spaces may set off in threes, as in `1 500`.
fn grouped_digits(text: &str) -> (Vec<u8>, &str) {
    let (first, mut rest) = digits(text);
    let mut all = first.to_owned();
    while let (group, after) = digits(rest.trim_start())
        && group.len() == 3
        && !first.is_empty()
    {
        (all, rest) = (all + group, after);
    }
    (all.bytes().map(|digit| digit - b'0').collect(), rest)
}

fn unit(name: &str) -> Option<Duration> {
    let short = match name.strip_suffix('s').unwrap_or(name) {
        "nanosecond" => "ns",
        "microsecond" | "micro" => "us",
        "millisecond" => "ms",
        _ => name,
    };
    humantime::parse_duration(&format!("1{short}")).ok()
}

/// Numbers with units, and perhaps a clock reading last, as in Python's `1 day, 2:03:04`.
fn terms(mut text: &str) -> Option<Vec<Term>> {
    let mut terms = Vec::new();
    loop {
        if let Some(clock) = clock_terms(text) {
            return Some(terms.into_iter().chain(clock).collect());
        }
        let (number, rest) = Number::take(text)?;
        let rest = rest.trim_start();
        let end = rest.find(|c: char| !c.is_ascii_alphabetic()).unwrap_or(rest.len());
        let (name, rest) = rest.split_at(end);
        terms.push((number, unit(name)?));
        if rest.is_empty() {
            return Some(terms);
        }
        text = rest.strip_prefix(',').unwrap_or(rest).trim_start();
    }
}

/// `H:MM:SS`, with any fraction. Two fields could be hours and minutes, or minutes and seconds.
fn clock_terms(text: &str) -> Option<Vec<Term>> {
    let [hours, minutes, seconds] = text.split(':').collect::<Vec<_>>()[..] else { return None };
    let (whole_seconds, fraction) = seconds.split_once('.').unwrap_or((seconds, ""));
    let below_sixty = |field: &str| field.len() == 2 && field < "60";
    let plain = [hours, minutes, whole_seconds, fraction].iter().all(|f| digits(f).1.is_empty());
    if !(plain && below_sixty(minutes) && below_sixty(whole_seconds)) {
        return None;
    }
    let fields = [(hours, "h"), (minutes, "m"), (seconds, "s")];
    fields.into_iter().map(|(field, name)| Some((Number::take(field)?.0, unit(name)?))).collect()
}

/// What follows the `P` of ISO 8601. Its years and months are the calendar's, and have no length.
fn iso_terms(text: &str) -> Option<Vec<Term>> {
    let (date, time) = text.split_once('t').unwrap_or((text, ""));
    let mut terms = Vec::new();
    for (mut part, names) in [(date, &["w", "d"][..]), (time, &["h", "m", "s"])] {
        for name in names {
            if let Some((number, rest)) = Number::take(part)
                && let Some(rest) = rest.strip_prefix(name)
            {
                terms.push((number, unit(name)?));
                part = rest;
            }
        }
        if !part.is_empty() {
            return None;
        }
    }
    (!terms.is_empty()).then_some(terms)
}

/// Long addition, from the lowest digit up. `None` if the sum does not fit.
fn sum(terms: &[Term]) -> Option<Duration> {
    let products = terms.iter().flat_map(|(Number(digits), unit)| {
        digits.iter().map(|&(place, digit)| (place, u128::from(digit) * unit.as_nanos()))
    });
    let mut products: Vec<_> = products.collect();
    products.sort_unstable();
    // The total is in units of 10^scale ns. Rounding up at each step is rounding up once.
    let (mut total, mut scale) = (0_u128, products.first().map_or(0, |&(place, _)| place.min(0)));
    for (place, product) in products.into_iter().chain([(0, 0)]) {
        while scale < place.min(0) {
            (total, scale) = (total.div_ceil(10), scale + 1);
        }
        let weight = 10_u128.checked_pow(place.max(0).unsigned_abs())?;
        total = total.checked_add(product.checked_mul(weight)?)?;
    }
    total.try_into().ok().map(Duration::from_nanos)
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
            ("1 500 ms", 1_500_000_000),
            ("5 milliseconds", 5_000_000),
            ("1h2m3.5s", 3_723_500_000_000),
            ("0.0001h", 360_000_000),
            ("500y", 15_778_800_000_000_000_000),
            (".5s", 500_000_000),
            ("+5.s", 5_000_000_000),
            ("1e-05s", 10_000),
            ("1.0E-5s", 10_000),
            ("1.5e+03ms", 1_500_000_000),
            ("-0.0s", 0),
            ("0.0", 0),
            ("0e99999999999s", 0),
            ("0:00:01.500000", 1_500_000_000),
            ("1 day, 2:03:04", 93_784_000_000_000),
            ("PT0.00001S", 10_000),
            ("P1DT2H3M4S", 93_784_000_000_000),
        ];
        for (text, nanos) in cases {
            assert_eq!(parse(text), Ok(Duration::from_nanos(nanos)), "{text}");
        }
    }

    #[test]
    fn only_the_sum_is_rounded_and_upwards() {
        let cases = [
            ("0.30000000000000004s", 300_000_001),
            ("0.1000000000000000055511151231257827021181583404541015625s", 100_000_001),
            ("0.29999999999999999s", 300_000_000),
            ("9007199.254740993s", (1 << 53) + 1),
            ("5e-324s", 1),
            ("1s 1e-99999999999s", 1_000_000_001),
            ("0.5ns 0.5ns", 1),
            ("0.51ns 0.5ns", 2),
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
            ("500y 0.1ns", "500 years"),
            ("1e308s", "500 years"),
            ("1e-05", "1e-05s or"),
            ("-1e-400s", "negative"),
            ("-5", "negative"),
            ("1,5s", "not a duration"),
            ("1 30s", "not a duration"),
            ("1.2.3s", "not a duration"),
            ("1es", "not a duration"),
            (".s", "not a duration"),
            ("NaNs", "not a duration"),
            ("infs", "not a duration"),
            ("1:30", "not a duration"),
            ("1.02:03:04", "not a duration"),
            ("P1M", "not a duration"),
            ("PT", "not a duration"),
            ("", "not a duration"),
            (&"1s".repeat(51), "100 bytes"),
        ];
        for (text, cause) in cases {
            assert!(parse(text).unwrap_err().contains(cause), "{text}: {:?}", parse(text));
        }
    }
}

//! Times of day, as people and programs write them.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use jiff::SignedDuration;
use jiff::civil::date;
use jiff::fmt::temporal::Pieces;
use shmtimer::Arm;

const LONGEST: usize = 64;
const EXAMPLE: &str = "2030-01-31T17:00:00Z or 2030-01-31T18:00:00+01:00";

/// Parses an RFC 3339 time. The error gives the cause and the cure.
pub fn parse(text: &str) -> Result<SystemTime, String> {
    let text = text.trim();
    if text.len() > LONGEST {
        return Err(format!("a time has at most {LONGEST} bytes; write it like {EXAMPLE}"));
    }
    instant(&join_zone(text)).map_err(|cause| format!("{cause}; write it like {EXAMPLE}"))
}

/// Databases, git and `date` put a space before the offset, or write "UTC".
fn join_zone(text: &str) -> String {
    match text.rsplit_once(' ') {
        Some((time, "UTC" | "GMT" | "Z")) => format!("{time}Z"),
        Some((time, offset)) if offset.starts_with(['+', '-']) => format!("{time}{offset}"),
        _ => text.to_owned(),
    }
}

/// A `jiff::Timestamp` would not reach the last day of 9999, which many write for "never".
fn instant(text: &str) -> Result<SystemTime, &'static str> {
    let pieces = Pieces::parse(text).map_err(|_| "it is not a date and time")?;
    let time = pieces.time().ok_or("it has a date but no time")?;
    let offset = pieces.to_numeric_offset().ok_or("it does not say its time zone")?;
    let local = pieces.date().to_datetime(time).duration_since(date(1970, 1, 1).into());
    let since = local - SignedDuration::from_secs(offset.seconds().into());
    let span = since.unsigned_abs();
    Ok(if since.is_negative() { UNIX_EPOCH - span } else { UNIX_EPOCH + span })
}

/// An arming that is first due at `time`. If that has passed, a one-shot is due at once, and a timer
/// with a period at the next tick that is in phase with `time`.
pub fn arm(time: SystemTime, period: Option<Duration>) -> Arm {
    match (time.elapsed(), period) {
        (Ok(ago), Some(period)) => {
            let since_tick = ago.as_nanos().checked_rem(period.as_nanos()).unwrap_or(0);
            Arm::after(
                period.saturating_sub(Duration::from_nanos(
                    since_tick.try_into().unwrap_or(u64::MAX),
                )),
            )
        }
        _ => Arm::at(time),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_one_instant_gives_that_instant() {
        let instant = UNIX_EPOCH + Duration::from_millis(1_896_109_200_500);
        for text in [
            "2030-01-31T17:00:00.5Z",
            " 2030-01-31t17:00:00.500z\r",
            "2030-01-31 18:00:00.5+01:00",
            "2030-01-31T11:30:00,500000000-05:30",
            "2030-01-31 12:00:00.5 -0500",
            "2030-01-31 17:00:00.5 UTC",
        ] {
            assert_eq!(parse(text), Ok(instant), "{text}");
        }
    }

    #[test]
    fn every_year_of_four_digits_is_in_range() {
        let seconds = Duration::from_secs;
        assert_eq!(parse("9999-12-31T23:59:59Z"), Ok(UNIX_EPOCH + seconds(253_402_300_799)));
        assert_eq!(parse("0001-01-01T00:00:00Z"), Ok(UNIX_EPOCH - seconds(62_135_596_800)));
    }

    #[test]
    fn a_refusal_names_the_cause() {
        assert!(parse("2030-01-31T17:00:00").unwrap_err().contains("time zone"));
        assert!(parse("2030-01-31").unwrap_err().contains("no time"));
        for text in ["17:00", "2030-02-30T17:00:00Z", "tomorrow", "", "1896109200"] {
            assert!(parse(text).unwrap_err().contains("not a date and time"), "{text}");
        }
    }
}

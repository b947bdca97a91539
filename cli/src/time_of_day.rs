//! Times of day, as people and programs write them.

use std::time::{Duration, SystemTime};

use jiff::Timestamp;
use shmtimer::Arm;

const LONGEST: usize = 64;
const EXAMPLE: &str = "2030-01-31T17:00:00Z or 2030-01-31T18:00:00+01:00";

/// Parses an RFC 3339 time. The error gives the cause and the cure.
pub fn parse(text: &str) -> Result<SystemTime, String> {
    let text = text.trim();
    if text.len() > LONGEST {
        return Err(format!("a time has at most {LONGEST} bytes; write it like {EXAMPLE}"));
    }
    text.parse::<Timestamp>().map(SystemTime::from).map_err(|_| {
        let lacks_offset = format!("{text}Z").parse::<Timestamp>().is_ok();
        let cause = if lacks_offset {
            "it does not say its time zone"
        } else {
            "it is not a date and time"
        };
        format!("{cause}; write it like {EXAMPLE}")
    })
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
        let instant = SystemTime::UNIX_EPOCH + Duration::from_millis(1_896_109_200_500);
        for text in [
            "2030-01-31T17:00:00.5Z",
            " 2030-01-31t17:00:00.500z\r",
            "2030-01-31 18:00:00.5+01:00",
            "2030-01-31T11:30:00,500000000-05:30",
        ] {
            assert_eq!(parse(text), Ok(instant), "{text}");
        }
    }

    #[test]
    fn a_refusal_names_the_cause() {
        assert!(parse("2030-01-31T17:00:00").unwrap_err().contains("time zone"));
        for text in ["17:00", "2030-02-30T17:00:00Z", "tomorrow", "", "1896109200"] {
            assert!(parse(text).unwrap_err().contains("not a date and time"), "{text}");
        }
    }
}

//! Rust's errors as the exceptions of `_errors.py`.

use pyo3::exceptions::PyValueError;
use pyo3::{PyErr, import_exception};

import_exception!(shmtimer, Error);
import_exception!(shmtimer, AlreadyRunningError);
import_exception!(shmtimer, ClosedError);
import_exception!(shmtimer, ForkedError);
import_exception!(shmtimer, FullError);
import_exception!(shmtimer, LockedError);
import_exception!(shmtimer, NoSegmentError);
import_exception!(shmtimer, SubscribedError);

pub fn exception(error: shmtimer::Error) -> PyErr {
    use shmtimer::Error::*;
    let message = with_keywords(&error.to_string());
    match error {
        NoSegment { .. } | WrongPrefix { .. } => {
            NoSegmentError::new_err(message + ", or embed one with shmtimer.Primary()")
        }
        NotReady { .. } | OtherBoot { .. } => NoSegmentError::new_err(message),
        TimersFull { .. } | KeysFull { .. } | CallbacksFull | SubscribersFull => {
            FullError::new_err(message)
        }
        ProcessesFull | LcoresFull | SlotsFull => FullError::new_err(message),
        Subscribed { .. } => SubscribedError::new_err(message),
        Locked { .. } => LockedError::new_err(message),
        Forked => ForkedError::new_err(message),
        Invalid(_) => PyValueError::new_err(message),
        _ => Error::new_err(message),
    }
}

pub fn primary_exception(error: shmtimer_primary::Error) -> PyErr {
    use shmtimer_primary::Error::*;
    let message = with_keywords(&error.to_string());
    match error {
        Segment(error) => exception(error),
        AlreadyRunning { .. } => AlreadyRunningError::new_err(message),
        NoRoom { .. } | NoRoomToGrow { .. } => FullError::new_err(message),
        Invalid(_) => PyValueError::new_err(message),
        _ => Error::new_err(message),
    }
}

/// Has a message name our keyword arguments in place of flags, except in the commands that it quotes.
fn with_keywords(message: &str) -> String {
    const KEYWORDS: [(&str, &str); 7] = [
        ("--file-prefix", "file_prefix"),
        ("--runtime-dir", "runtime_dir"),
        ("--max-timers", "max_timers"),
        ("--grow-to", "grow_to"),
        ("--group", "group"),
        ("--huge-dir", "huge_pages"),
        ("--no-huge", "huge_pages=False"),
    ];
    let mut quoted = false;
    let words = message.split(' ').map(|word| {
        let flag = KEYWORDS.iter().find(|(flag, _)| !quoted && word.starts_with(flag));
        quoted ^= word.matches('`').count() % 2 == 1;
        flag.map_or(word.to_owned(), |(flag, keyword)| word.replacen(flag, keyword, 1))
    });
    words.collect::<Vec<_>>().join(" ")
}

//! Turning failures and panics into an errno and a text. Nothing here uses the heap.

use std::cell::RefCell;
use std::ffi::{c_char, c_int};
use std::fmt::{self, Display, Write};
use std::panic::{AssertUnwindSafe, catch_unwind};

use libc::{EACCES, EAGAIN, EBUSY, EEXIST, EINVAL, EIO, ENOENT, ENOSPC};
use shmtimer::Error;

const TEXT_BYTES: usize = 1024;

thread_local! {
    static LAST: RefCell<Text> = const { RefCell::new(Text { bytes: [0; TEXT_BYTES], len: 0 }) };
}

/// A C string that drops what does not fit.
struct Text {
    bytes: [u8; TEXT_BYTES],
    len: usize,
}

impl Write for Text {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        for character in text.chars() {
            let end = self.len + character.len_utf8();
            if end >= TEXT_BYTES {
                return Err(fmt::Error);
            }
            character.encode_utf8(&mut self.bytes[self.len..end]);
            self.len = end;
        }
        Ok(())
    }
}

/// An errno, whose text has been recorded as the thread's last error.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Failure(c_int);

pub(crate) type Result<T> = std::result::Result<T, Failure>;

impl Failure {
    /// What C is to see.
    #[inline]
    pub(crate) fn code(self) -> c_int {
        -self.0
    }

    #[cold]
    pub(crate) fn new(errno: c_int, why: impl Display) -> Self {
        LAST.with_borrow_mut(|text| {
            text.len = 0;
            let _ = write!(text, "{why}");
            text.bytes[text.len] = 0;
        });
        Self(errno)
    }

    #[cold]
    pub(crate) fn null(name: &str) -> Self {
        Self::new(EINVAL, format_args!("`{name}` is null; pass a valid pointer"))
    }

    #[cold]
    pub(crate) fn unknown(name: &str, value: impl Display) -> Self {
        let why = format_args!("`{name}` cannot be {value}; use the constants in shmtimer.h");
        Self::new(EINVAL, why)
    }
}

impl From<Error> for Failure {
    #[cold]
    fn from(error: Error) -> Self {
        let errno = match &error {
            Error::NoSegment { .. } | Error::WrongPrefix { .. } | Error::OtherBoot { .. } => ENOENT,
            Error::UnknownCallback | Error::Unbound { .. } | Error::LcoreVacant { .. } => ENOENT,
            Error::NotReady { .. } => EAGAIN,
            Error::PermissionDenied { .. } | Error::Untrusted { .. } => EACCES,
            Error::WrongFormat { .. } => libc::EPROTO,
            Error::Unusable { .. } | Error::Damaged { .. } => libc::EUCLEAN,
            Error::Invalid(_) | Error::Misuse(_) | Error::Cores(_) => EINVAL,
            Error::LcoreTaken { .. } | Error::Subscribed { .. } => EBUSY,
            Error::SlotInUse { .. } | Error::Running { .. } => EBUSY,
            Error::LcoresFull | Error::ProcessesFull | Error::TimersFull { .. } => ENOSPC,
            Error::SlotsFull | Error::CallbacksFull | Error::NoRoomForArray { .. } => ENOSPC,
            Error::KeysFull { .. } | Error::SubscribersFull => ENOSPC,
            Error::NameTaken => EEXIST,
            Error::StaleTimer | Error::StaleSlot => libc::ESTALE,
            Error::Locked { .. } => libc::ETIMEDOUT,
            Error::Forked => libc::ECHILD,
            Error::Io { cause, .. } | Error::Unmapped { cause, .. } => {
                cause.raw_os_error().unwrap_or(EIO)
            }
            _ => EIO,
        };
        Self::new(errno, error)
    }
}

impl From<shmtimer_primary::Error> for Failure {
    fn from(error: shmtimer_primary::Error) -> Self {
        use shmtimer_primary::Error;
        let errno = match error {
            Error::Segment(error) => return error.into(),
            Error::AlreadyRunning { .. } => EEXIST,
            Error::Conflict { .. } | Error::Invalid(_) => EINVAL,
            Error::NoRoom { .. } | Error::NoRoomToGrow { .. } => libc::ENOMEM,
            _ => EIO,
        };
        Self::new(errno, error)
    }
}

/// Runs the body of an exported function, and gives what C is to see.
#[inline(always)]
pub(crate) fn call(body: impl FnOnce() -> Result<c_int>) -> c_int {
    let outcome = catch_unwind(AssertUnwindSafe(body)).unwrap_or_else(|panic| {
        let text = panic.downcast_ref::<String>().map(String::as_str);
        let text = text.or(panic.downcast_ref::<&str>().copied()).unwrap_or("a panic");
        let why = format_args!("a bug in shmtimer: {text}; please report it");
        Err(Failure::new(libc::ENOTRECOVERABLE, why))
    });
    outcome.unwrap_or_else(Failure::code)
}

/// The cause and cure of this thread's latest failure, in at most 1,023 bytes of UTF-8; empty if
/// there was none. The thread's next failure overwrites it, and it goes with the thread.
#[unsafe(no_mangle)]
pub extern "C" fn shmtimer_last_error() -> *const c_char {
    LAST.with_borrow(|text| text.bytes.as_ptr().cast())
}

#[cfg(test)]
mod tests {
    use std::ffi::CStr;

    use super::*;

    fn last() -> String {
        LAST.with_borrow(|t| CStr::from_bytes_until_nul(&t.bytes).unwrap().to_str().unwrap().into())
    }

    #[test]
    fn a_panic_becomes_an_error() {
        assert_eq!(call(|| panic!("out of {}", "order")), -libc::ENOTRECOVERABLE);
        assert!(last().contains("out of order"));
    }

    #[test]
    fn a_long_text_is_cut_between_characters() {
        assert_eq!(call(|| Err(Failure::new(EIO, "é".repeat(TEXT_BYTES)))), -EIO);
        assert_eq!(last(), "é".repeat(511));
    }
}

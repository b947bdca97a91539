//! Standard output.

use std::io::{self, ErrorKind, Write};

use anyhow::{Result, anyhow};

use crate::exit::Exit;

/// Like `println!`, but gives the result of [`write`] where that would panic.
macro_rules! outln {
    ($($format:tt)*) => {
        $crate::output::write(format!("{}\n", format_args!($($format)*)))
    };
}
pub(crate) use outln;

/// Writes to stdout and flushes. Passed up to `main`, the error of a closed pipe is a quiet exit.
pub fn write(text: impl AsRef<[u8]>) -> Result<()> {
    let mut stdout = io::stdout().lock();
    stdout.write_all(text.as_ref()).and_then(|()| stdout.flush()).map_err(|cause| {
        match cause.kind() {
            ErrorKind::BrokenPipe => Exit::Closed.into(),
            _ => anyhow!("cannot write to standard output: {cause}"),
        }
    })
}

/// "1 timer", "2 timers".
pub fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

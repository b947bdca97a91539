//! How the command ends.
//!
//! Every way out is an error that travels up to `main`, so that destructors leave nothing behind.

use std::fmt::Display;
use std::process::ExitCode;

use crate::escape::printable;

/// An ending other than "say why, and exit with 1".
#[derive(Debug, thiserror::Error)]
pub enum Exit {
    /// The command line makes no sense: status 2.
    #[error("{0}")]
    Usage(String),
    /// Whoever read stdout has had enough: status 0, and no message.
    #[error("standard output is closed")]
    Closed,
    /// This signal cut the work short. The process dies of it, so that a calling script stops too.
    #[error("interrupted by signal {0}")]
    Signal(i32),
}

/// An error that ends the command with status 2.
pub fn usage(message: impl Display) -> anyhow::Error {
    Exit::Usage(message.to_string()).into()
}

/// Reports a command's outcome, whatever the log level, as a line for `print`.
pub fn conclude(outcome: anyhow::Result<()>, print: fn(String)) -> ExitCode {
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    let status = match error.downcast_ref() {
        Some(Exit::Closed) => return ExitCode::SUCCESS,
        Some(&Exit::Signal(signal)) => {
            let _ = signal_hook::low_level::emulate_default_handler(signal);
            return ExitCode::FAILURE;
        }
        Some(Exit::Usage(_)) => 2,
        None => 1,
    };
    print(format!("error: {}\n", printable(&format!("{error:#}"))));
    ExitCode::from(status)
}

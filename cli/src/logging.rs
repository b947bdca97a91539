//! Logs, a line each on stderr, and the daemon's one line on stdout. A stream that nobody drains
//! holds the command up once, for half a second.

use std::io::{self, Write};

use log::{Level, LevelFilter, Log, Metadata, Record};
use shmtimer_linux::Relay;

use crate::escape::printable;
use crate::output;

static STDERR: Relay<String> = Relay::new(write_stderr, |lost| {
    write_stderr(format!("warning: dropped {lost} log lines, because stderr was not read\n"));
});
static STDOUT: Relay<String> = Relay::new(|line| drop(output::write(line)), drop);

/// Waits for as long as the write takes.
pub fn write_stderr(line: String) {
    let _ = io::stderr().write_all(line.as_bytes());
}

/// Waits briefly, so that the line comes before whatever is printed next, and before the exit.
pub fn relay_stderr(line: String) {
    STDERR.send(line);
    STDERR.flush();
}

/// Shows whatever is logged at `level` or above, by the command or the libraries.
pub fn start(level: LevelFilter) {
    log::set_logger(&Logger).expect("it is started once");
    log::set_max_level(level);
}

/// Prints a line on stdout, for a command that must go on whether or not anybody reads it.
pub fn announce(line: &str) {
    STDOUT.send(format!("{line}\n"));
    STDOUT.flush();
}

struct Logger;

impl Log for Logger {
    fn enabled(&self, metadata: &Metadata) -> bool {
        metadata.level() <= log::max_level()
    }

    fn log(&self, record: &Record) {
        let label = match record.level() {
            Level::Error => "error",
            Level::Warn => "warning",
            Level::Info => "note",
            Level::Debug => "debug",
            Level::Trace => "trace",
        };
        relay_stderr(format!("{label}: {}\n", printable(&record.args().to_string())));
    }

    fn flush(&self) {
        STDERR.flush();
    }
}

//! An embedded primary's warnings, on standard error.
//!
//! They do not go through Python's `logging`, since a thread of ours that took the GIL could meet an
//! interpreter that is exiting.

use log::{LevelFilter, Log, Metadata, Record};

struct Warnings;

pub fn install() {
    if log::set_logger(&Warnings).is_ok() {
        log::set_max_level(LevelFilter::Warn);
    }
}

impl Log for Warnings {
    fn enabled(&self, metadata: &Metadata) -> bool {
        // The advice to use huge pages would greet nearly every program, and gain it nothing.
        metadata.target() != "shmtimer_primary::backing"
    }

    fn log(&self, record: &Record) {
        if !self.enabled(record.metadata()) {
            return;
        }
        // `eprintln!` takes a lock, which a forked child could find held.
        let line = format!("shmtimer: {}\n", record.args());
        let _ = rustix::io::write(rustix::stdio::stderr(), line.as_bytes());
    }

    fn flush(&self) {}
}

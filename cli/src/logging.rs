//! Logs, a line each on stderr.

use std::io::Write;

use log::{Level, LevelFilter};

use crate::escape::printable;

/// Shows whatever is logged at `level` or above, by the command or the libraries.
pub fn start(level: LevelFilter) {
    let mut logger = env_logger::Builder::new();
    logger.filter_level(level).format(|line, record| {
        let label = match record.level() {
            Level::Error => "error",
            Level::Warn => "warning",
            Level::Info => "note",
            Level::Debug => "debug",
            Level::Trace => "trace",
        };
        writeln!(line, "{label}: {}", printable(&record.args().to_string()))
    });
    logger.init();
}

//! Attaching to a segment, and starting a primary.

use std::path::PathBuf;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use pyo3::prelude::*;
use shmtimer::{AttachOptions, Error, Location};
use shmtimer_primary::{HugePages, Primary, PrimaryOptions};

use crate::args::{self, Value};
use crate::client::Client;
use crate::error::{exception, primary_exception};
use crate::logging;
use crate::patience::{SLICE, retry};

#[pyfunction]
pub fn attach(py: Python, prefix: &Value, dir: Option<PathBuf>, wait: &Value) -> PyResult<Client> {
    let location = location(prefix, dir)?;
    Ok(Client::new(join(py, &location, args::duration("wait", wait)?)?, None))
}

#[pyfunction]
pub fn start_primary(
    prefix: &Value,
    dir: Option<PathBuf>,
    max_timers: Option<&Value>,
    grow_to: Option<&Value>,
    huge_pages: Option<&Value>,
    group: Option<&Value>,
) -> PyResult<Client> {
    let (py, location) = (prefix.py(), location(prefix, dir)?);
    let mut options = PrimaryOptions::new();
    if let Some(count) = max_timers {
        options = options.max_timers(args::integer("max_timers", count)?);
    }
    if let Some(count) = grow_to {
        options = options.grow_to(args::integer("grow_to", count)?);
    }
    if let Some(choice) = huge_pages {
        options = options.huge_pages(match (choice.extract(), choice.extract()) {
            (Ok(false), _) => HugePages::Never,
            (_, Ok(dir)) => HugePages::In(dir),
            _ => return Err(args::wrong_type("huge_pages", "None, False or a directory", choice)),
        });
    }
    if let Some(gid) = group {
        options = options.group(args::integer("group", gid)?);
    }
    logging::install();
    let primary = start(py, options, location.clone())?;
    Ok(Client::new(join(py, &location, Duration::ZERO)?, Some(primary)))
}

fn location(prefix: &Value, dir: Option<PathBuf>) -> PyResult<Location> {
    let from_env = std::env::var_os("SHMTIMER_FILE_PREFIX").filter(|prefix| !prefix.is_empty());
    let prefix = match from_env {
        _ if !prefix.is_none() => args::text("file_prefix", prefix)?.to_owned(),
        Some(prefix) => prefix.to_string_lossy().into_owned(),
        None => Location::DEFAULT_PREFIX.to_owned(),
    };
    match dir {
        Some(dir) => Location::in_dir(dir, &prefix),
        None => Location::new(&prefix),
    }
    .map_err(exception)
}

fn join(py: Python, location: &Location, wait: Duration) -> PyResult<shmtimer::Client> {
    let primary_may_cure = |error: &Error| {
        matches!(
            error,
            Error::NoSegment { .. }
                | Error::WrongPrefix { .. }
                | Error::NotReady { .. }
                | Error::OtherBoot { .. }
                | Error::WrongFormat { .. }
        )
    };
    retry(py, wait, primary_may_cure, || AttachOptions::new().lock_timeout(SLICE).attach(location))
}

/// On a thread, because it waits without limit for the processes of an older release to go. After a
/// Ctrl-C that thread stops the primary as soon as it has started.
fn start(py: Python, options: PrimaryOptions, location: Location) -> PyResult<Primary> {
    let (report, mut started) = mpsc::channel();
    let starter =
        thread::Builder::new().spawn(move || drop(report.send(options.start(&location))))?;
    loop {
        // A receiver is not `Sync`, so only a unique borrow can leave the GIL behind.
        let started = &mut started;
        match py.detach(move || started.recv_timeout(SLICE)) {
            Err(RecvTimeoutError::Timeout) => py.check_signals()?,
            outcome => {
                starter.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
                return outcome.expect("the thread reports or panics").map_err(primary_exception);
            }
        }
    }
}

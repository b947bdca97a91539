//! Reading timers.

use std::sync::{Arc, Mutex};

use pyo3::prelude::*;
use shmtimer::{Deadline, Result, SlotKind, TimerInfo};

use crate::error::exception;
use crate::handle::{Handle, lock};

/// How many timers are read each time that the GIL is given up.
const BATCH: usize = 256;

/// The fields of Python's `TimerInfo`, as a dict.
#[derive(IntoPyObject)]
pub struct Row {
    id: String,
    key_bytes: Option<Vec<u8>>,
    stage: &'static str,
    owner: Option<u32>,
    callback: Option<String>,
    arg: Option<u64>,
    deadline: Option<f64>,
    remaining: Option<f64>,
    period: Option<f64>,
}

impl Row {
    pub fn new(client: &shmtimer::Client, info: TimerInfo) -> Result<Self> {
        let on_our_clock = info.slot.is_some_and(|slot| slot.kind() != SlotKind::CallerClock);
        let remaining =
            |due: Deadline| due.saturating_duration_since(Deadline::now()).as_secs_f64();
        Ok(Self {
            id: info.id.to_string(),
            key_bytes: info.key,
            stage: info.stage.name(),
            owner: info.owner,
            callback: info.callback.map(|callback| client.callback_name(callback)).transpose()?,
            arg: info.arg,
            deadline: info.deadline.map(monotonic),
            remaining: info.deadline.filter(|_| on_our_clock).map(remaining),
            period: info.period.map(|period| period.as_secs_f64()),
        })
    }
}

/// As `time.monotonic()` would give it.
pub fn monotonic(deadline: Deadline) -> f64 {
    deadline.as_nanos() as f64 / 1e9
}

#[pyclass(frozen, module = "shmtimer._native")]
pub struct Listing(pub Arc<Handle<Cursor>>);

pub struct Cursor {
    client: shmtimer::Client,
    /// Empty while a batch is being read, so that the mutex is not held without the GIL.
    timers: Mutex<Option<shmtimer::Listing>>,
}

impl Listing {
    pub fn open(client: &shmtimer::Client, timers: shmtimer::Listing) -> Handle<Cursor> {
        Handle::new("client", Cursor { client: client.clone(), timers: Mutex::new(Some(timers)) })
    }
}

#[pymethods]
impl Listing {
    /// The next few timers, or none at the end. One generator alone calls it.
    fn read(&self, py: Python) -> PyResult<Vec<Row>> {
        let cursor = self.0.get()?;
        let mut timers = lock(&cursor.timers).take();
        let rows = py.detach(|| {
            let batch = timers.iter_mut().flatten().take(BATCH);
            batch.map(|info| Row::new(&cursor.client, info?)).collect::<Result<_>>()
        });
        *lock(&cursor.timers) = timers;
        rows.map_err(exception)
    }
}

//! Printing expiries, for `worker` and `watch`.

use anyhow::Result;
use serde::Serialize;
use serde_json::value::RawValue;
use shmtimer::{Delivery, Expiry};

use crate::{key, output};

/// The most expiries that are printed with one write.
pub const BATCH: usize = 256;

/// The `fired` event.
#[derive(Serialize)]
#[serde(tag = "event", rename = "fired")]
pub struct Fired<'a> {
    id: Name<'a>,
    arg: u64,
    deadline_ns: u64,
    missed: u64,
    redelivered: bool,
    attempt: u32,
    #[serde(flatten)]
    key: key::Fields,
}

#[derive(Serialize)]
#[serde(untagged)]
enum Name<'a> {
    Given(&'a RawValue),
    Timer(String),
}

impl<'a> Fired<'a> {
    /// Calls the timer `name`, or else by its id.
    pub fn new(expiry: &Expiry, name: Option<&'a RawValue>) -> Self {
        Self {
            id: name.map_or_else(|| Name::Timer(expiry.timer().to_string()), Name::Given),
            arg: expiry.arg(),
            deadline_ns: expiry.deadline().as_nanos(),
            missed: expiry.missed(),
            redelivered: expiry.is_redelivered(),
            attempt: expiry.attempt(),
            key: key::Fields::of(expiry.key()),
        }
    }
}

/// Prints a line for each delivery, and only then ends them.
///
/// If that fails they stay unfinished, and detaching puts them back for the next subscriber.
pub fn print(batch: Vec<Delivery>, line: impl Fn(&Expiry) -> String) -> Result<Vec<Expiry>> {
    let expiries: Vec<Expiry> = batch.iter().map(|delivery| **delivery).collect();
    let written = output::write(expiries.iter().map(line).collect::<String>());
    if written.is_err() {
        std::mem::forget(batch);
    }
    written.map(|()| expiries)
}

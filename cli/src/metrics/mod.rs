//! `shmtimer metrics`: prints what Prometheus would scrape.

mod encode;
mod server;

use shmtimer::Location;

pub use server::Server;

use self::encode::encode;
use crate::output;
use crate::snapshot::Snapshot;

/// Print the measurements in Prometheus's text format
///
/// It only reads the segment. `shmtimer primary --metrics-listen` serves the same over HTTP.
#[derive(clap::Args)]
pub struct Args {}

pub fn run(Args {}: Args, location: &Location) -> anyhow::Result<()> {
    output::write(encode(&Snapshot::at(location)?)?)
}

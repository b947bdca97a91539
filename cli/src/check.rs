//! `shmtimer check`: verifies a segment, and mends it on request.

use anyhow::{Result, bail};
use shmtimer::internal::ClientInternals;
use shmtimer::{Client, Location};

use crate::flags::{Wait, command};
use crate::output::{self, count, outln};
use crate::session;

/// Verify every invariant of a live segment
///
/// Prints "ok", or else what is wrong (up to 100 findings) and fails. It holds one lock at a time,
/// and other processes work on meanwhile.
#[derive(clap::Args)]
pub struct Args {
    /// Rebuild the indexes from the timer records, and free any record that makes no sense
    #[arg(long)]
    repair: bool,
    #[command(flatten)]
    wait: Wait,
}

pub fn run(args: Args, location: &Location) -> Result<()> {
    let client = session::visit(location, args.wait.limit())?;
    let (mut report, mut findings) = (String::new(), examine(&client)?);
    if args.repair {
        let lost = client.explain(client.engine()?.recovery().repair())?;
        let lost = count(lost as u64, "damaged timer record");
        report = format!("{findings}rebuilt the indexes, and discarded {lost}\n");
        findings = examine(&client)?;
    }
    if findings.is_empty() {
        return outln!("{report}ok");
    }
    // A closed pipe must not turn the verdict into a success.
    let _ = output::write(report + &findings);
    if args.repair {
        let cure = command("remove --force", location);
        bail!("the segment is still damaged; stop its processes, and run {cure}");
    }
    bail!("the segment is damaged; run {}", command("check --repair", location))
}

/// A line for each thing that is wrong.
fn examine(client: &Client) -> Result<String> {
    let findings = client.explain(client.engine()?.recovery().check())?;
    Ok(findings.iter().map(|finding| format!("{finding}\n")).collect())
}

//! `shmtimer free-slot`: frees slots that their programs have left behind.

use anyhow::{Result, bail, ensure};
use shmtimer::internal::ClientInternals;
use shmtimer::{Client, Error, Location, SlotId};
use shmtimer_layout::format::SLOTS;

use crate::flags::{self, Wait, command};
use crate::output::{count, outln};
use crate::session;

/// Free empty slots that their programs have left behind
///
/// A slot stays allocated when its program dies, and `shmtimer status` names those that have no
/// name and no timers. A program that still uses a freed slot gets an error at its next arm.
#[derive(clap::Args)]
pub struct Args {
    /// The slots, by their numbers in `shmtimer status`
    #[arg(required = true, value_name = "SLOT", value_parser = flags::number(1..=SLOTS - 1))]
    slots: Vec<usize>,
    /// Free an empty slot even if it has a name
    #[arg(short, long)]
    force: bool,
    #[command(flatten)]
    wait: Wait,
}

pub fn run(args: Args, location: &Location) -> Result<()> {
    let client = session::visit(location, args.wait.limit())?;
    let (mut report, mut refusals) = (Vec::new(), Vec::new());
    for index in args.slots {
        match free(&client, index, args.force) {
            Ok(()) => report.push(format!("freed slot {index}")),
            Err(refusal) => refusals.push(refusal.to_string()),
        }
    }
    // A closed pipe must not turn a refusal into a success.
    let written = report.iter().try_for_each(|line| outln!("{line}"));
    ensure!(refusals.is_empty(), refusals.join(". "));
    written
}

fn free(client: &Client, index: usize, force: bool) -> Result<()> {
    let (slot, location) = (&client.engine()?.segment().tables.slots[index], client.location());
    // If the slot changes hands after its id is read, that id is stale and frees nothing.
    let (Some(id), name) = (slot.id(), slot.name.get()) else {
        bail!("slot {index} is not allocated; {} lists those that are", command("status", location))
    };
    ensure!(
        name.is_empty() || force,
        "slot {index} is called {name:?}, so programs can still find it; --force frees it even so"
    );
    match client.free_slot(SlotId::from_bits(id.0)) {
        Err(Error::SlotInUse { timers, .. }) => bail!(
            "slot {index} holds {}; find them with {}, and cancel them first",
            count(timers.into(), "timer"),
            command("list", location)
        ),
        Err(error) => bail!("cannot free slot {index}: {error}"),
        Ok(()) => Ok(()),
    }
}

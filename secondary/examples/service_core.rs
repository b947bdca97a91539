//! A service core drives `alt_manage` for two worker processes, as in a DPDK application.
//!
//! 1. The primary lays out the segment, and allocates a slot and a callback ID by name.
//! 2. Each worker holds its own lcores, and arms timers on their lists in that slot.
//! 3. A pinned service core polls all of those lists, and runs the callback for each due timer.

mod common;

use std::process::ExitCode;
use std::time::Duration;

use common::{Peer, Result};
use nix::sched::{CpuSet, sched_getaffinity};
use nix::unistd::Pid;
use shmtimer::{Arm, AttachOptions, CoreMap, Lcores, Location, SlotKind};

const SLOT: &str = "flows";
const CALLBACK: &str = "flow-timeout";
const TIMERS_PER_LCORE: u32 = 3;
const INTERVAL: Duration = Duration::from_millis(50);
const PATIENCE: Duration = Duration::from_secs(30);

fn main() -> ExitCode {
    common::report(common::role().map_or_else(run_primary, run_worker))
}

fn run_primary() -> Result {
    let primary = common::private_primary()?;
    let client = primary.attach()?;
    client.alloc_slot(Some(SLOT), SlotKind::Polled)?;
    client.register_callback(CALLBACK)?;

    // With CPUs to spare these would be "1-2", "3-4" and "5": each lcore on the CPU of its number.
    let (first_cpu, last_cpu) = first_and_last_cpu()?;
    let worker_cores = [format!("1-2@{first_cpu}"), format!("3-4@{first_cpu}")];
    let service_core = format!("5@{last_cpu}");

    let (mut workers, mut lists) = (Vec::new(), Vec::new());
    for cores in &worker_cores {
        workers.push(Peer::spawn(&primary, cores)?);
        lists.extend(cores.parse::<CoreMap>()?.lcores().iter());
    }
    run_service_core(primary.location(), service_core.parse()?, lists.into_iter().collect())?;
    workers.into_iter().try_for_each(Peer::join)
}

fn run_worker(cores: String) -> Result {
    let client = AttachOptions::new().lcores(cores.parse()?).attach(&Location::from_env()?)?;
    let slot = client.find_slot(SLOT)?.ok_or("the primary has allocated no slot")?;
    let callback = client.find_callback(CALLBACK)?.ok_or("the primary has no callback ID")?;

    for lcore in client.lcores().iter() {
        // An application would have a thread in each lcore. A timer goes on its thread's list.
        client.enter(lcore)?;
        for number in 1..=TIMERS_PER_LCORE {
            let flow = 100 * u64::from(lcore.id()) + u64::from(number);
            let timeout = Arm::after(INTERVAL * number).callback(callback).arg(flow);
            // Detached, so that it still fires once this process has gone.
            client.arm_detached(slot, timeout.free_on_delivery())?;
        }
    }
    println!("worker: armed on lcores {}", client.lcores());
    Ok(())
}

/// It runs in the primary's process here, and could as well run in any other.
fn run_service_core(location: &Location, core: CoreMap, lists: Lcores) -> Result {
    // Attaching with a core list pins this thread.
    let client = AttachOptions::new().lcores(core).attach(location)?;
    let slot = client.find_slot(SLOT)?.ok_or("the primary has allocated no slot")?;
    let callback = client.find_callback(CALLBACK)?.ok_or("the primary has no callback ID")?;
    println!("service core: lcore {} polls lcores {lists}", client.lcore());

    let mut fired = 0;
    while fired < lists.len() * TIMERS_PER_LCORE as usize {
        // Leave the sleep out to spin, as DPDK does.
        if !client.sleep(slot, lists, PATIENCE)? {
            return Err("the workers have stopped arming".into());
        }
        fired += client.alt_manage(slot, lists, |expiry| {
            if expiry.callback() == callback {
                println!(
                    "service core: flow {} timed out on lcore {}",
                    expiry.arg(),
                    expiry.lcore()
                );
            }
        })?;
    }
    Ok(())
}

/// Of those that this process may run on.
fn first_and_last_cpu() -> Result<(usize, usize)> {
    let allowed = sched_getaffinity(Pid::from_raw(0))?;
    let mut cpus = (0..CpuSet::count()).filter(|&cpu| allowed.is_set(cpu) == Ok(true));
    let first = cpus.next().ok_or("there is no CPU to run on")?;
    Ok((first, cpus.next_back().unwrap_or(first)))
}

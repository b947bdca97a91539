//! Two hand-made periodic timers, side by side. One re-arms from its previous deadline and keeps
//! time. The other re-arms from the present, and falls behind by however long each turn took.

mod common;

use std::process::ExitCode;
use std::thread;
use std::time::Duration;

use common::Result;
use shmtimer::{Arm, Deadline};

const PERIOD: Duration = Duration::from_millis(50);
const WORK: Duration = Duration::from_millis(2);
const TICKS: usize = 10;

fn main() -> ExitCode {
    common::report(run())
}

fn run() -> Result {
    let primary = common::private_primary()?;
    let client = primary.attach()?;
    let (slot, lcore) = (client.plain_slot(), client.lcore());

    // A timer's argument is its column.
    let timers = [client.timer()?, client.timer()?];
    let again = [Arm::after_previous(PERIOD).arg(0), Arm::after(PERIOD).arg(1)];
    let mut columns = [Vec::new(), Vec::new()];

    let start = Deadline::now();
    for (timer, column) in timers.iter().zip(0..) {
        client.reset(timer.id(), Arm::at(start.saturating_add(PERIOD)).arg(column))?;
    }

    println!("tick  from previous     from now        drift");
    for row in 0..TICKS {
        while columns.iter().any(|column| column.len() <= row) {
            client.sleep(slot, lcore, Duration::MAX)?;
            client.alt_manage(slot, lcore, |expiry| {
                let column = expiry.arg() as usize;
                let due = expiry.deadline().saturating_duration_since(start);
                columns[column].push(due.as_secs_f64() * 1e3);
                thread::sleep(WORK);
                client.reset(expiry.timer(), again[column]).expect("it is this callback's timer");
            })?;
        }
        let (steady, drifting) = (columns[0][row], columns[1][row]);
        let drift = drifting - steady;
        println!("{:4} {steady:11.3} ms {drifting:9.3} ms {drift:9.3} ms", row + 1);
    }
    Ok(())
}

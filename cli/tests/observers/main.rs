//! `status`, `top`, `metrics` and `doctor`, and the unit that runs the daemon.

#[path = "../common/mod.rs"]
mod common;

mod doctor;
mod harmless;
mod metrics;
mod status;
mod top;
mod unit;
mod warnings;

use std::time::Duration;

use serde_json::Value;
use shmtimer::{Arm, Client};

use common::Sandbox;

const HOUR: Duration = Duration::from_secs(3600);
/// A name that would end a label, start a line and clear a terminal.
const AWKWARD: &str = "a\"} 1\nb\\\x1b[2J時";

fn status(sandbox: &Sandbox) -> Value {
    serde_json::from_str(sandbox.run("status --json").ok()).unwrap()
}

/// Leaves callback `name` and the default slot with 6 armed, 1 cancelled, 3 fired and 2 pending.
fn exercise(client: &Client, name: &str) {
    let (slot, callback) = (client.served_slot().unwrap(), client.register_callback(name).unwrap());
    let arm = |delay| {
        client.arm_detached(slot, Arm::after(delay).callback(callback).free_on_delivery()).unwrap()
    };
    let expiries = client.subscribe(callback).unwrap();
    for _ in 0..3 {
        arm(Duration::from_millis(1));
        expiries.recv_timeout(common::PATIENCE).unwrap().unwrap();
    }
    let [first, ..] = [HOUR; 3].map(arm);
    client.free_timer(first).unwrap();
}

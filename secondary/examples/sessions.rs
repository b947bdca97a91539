//! Session time-outs that survive the gateway that armed them.
//!
//! Each time-out has the session's name as its key. The gateway is killed, and the one that takes
//! its place goes on with the same timers, although it was told nothing about them.

mod common;

use std::process::ExitCode;
use std::time::Duration;

use common::{Peer, Result};
use shmtimer::{Arm, CallbackId, Client, Location, SlotId};

const IDLE_LIMIT: Duration = Duration::from_millis(500);

struct Sessions {
    client: Client,
    slot: SlotId,
    idle: CallbackId,
}

impl Sessions {
    fn attach() -> Result<Self> {
        let client = Client::attach(&Location::from_env()?)?;
        let (slot, idle) = (client.served_slot()?, client.register_callback("idle-sessions")?);
        Ok(Self { client, slot, idle })
    }

    /// Starts the session's time-out, or pushes it back.
    fn on_request(&self, session: &str) -> Result {
        self.client.arm_key(self.slot, session, Arm::after(IDLE_LIMIT).callback(self.idle))?;
        Ok(())
    }

    fn on_logout(&self, session: &str) -> Result {
        self.client.cancel_key(self.idle, session)?;
        Ok(())
    }

    /// The sessions that have neither logged out nor been closed.
    fn open(&self) -> Result<Vec<String>> {
        let mut names = Vec::new();
        for timer in self.client.list_callback(self.idle)? {
            names.extend(timer?.key.map(String::from_utf8).transpose()?);
        }
        names.sort();
        Ok(names)
    }
}

fn main() -> ExitCode {
    common::report(match common::role().as_deref() {
        None => supervise(),
        Some("first") => first_gateway(),
        Some(_) => second_gateway(),
    })
}

fn supervise() -> Result {
    let primary = common::private_primary()?;
    if let Err(cause) = Peer::spawn(&primary, "first")?.join() {
        println!("supervisor: the first gateway is gone, as planned ({cause})");
    }
    Peer::spawn(&primary, "second")?.join()
}

fn first_gateway() -> Result {
    let sessions = Sessions::attach()?;
    for session in ["amber", "blue", "coral"] {
        sessions.on_request(session)?;
    }
    println!("first gateway: opened {:?}", sessions.open()?);
    common::die()
}

fn second_gateway() -> Result {
    let sessions = Sessions::attach()?;
    println!("second gateway: found {:?}", sessions.open()?);
    sessions.on_request("amber")?;
    sessions.on_logout("coral")?;
    println!("second gateway: extended amber, and cancelled coral");

    // A time-out that fell due while no gateway ran has waited in this queue.
    let timeouts = sessions.client.subscribe(sessions.idle)?;
    while !sessions.open()?.is_empty() {
        let timeout = timeouts.recv()?;
        println!("second gateway: closing {}", timeout.key().unwrap_or_default().escape_ascii());
        // Dropping the delivery frees the timer and its key.
    }
    Ok(())
}

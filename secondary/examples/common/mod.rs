//! What lets each example run with nothing else started. An application would usually attach to a
//! running `shmtimer primary` instead, with `Client::attach(&Location::from_env()?)`.

#![allow(dead_code, reason = "each example uses a part")]

use std::process::{self, Child, Command, ExitCode, Stdio};
use std::{env, io};

use nix::sys::signal::{Signal, raise};
use shmtimer::Location;
use shmtimer_primary::{HugePages, Primary, PrimaryOptions};

pub type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

/// Prints an error as its message, where returning it from `main` would print its fields.
pub fn report(outcome: Result) -> ExitCode {
    outcome
        .inspect_err(|error| eprintln!("error: {error}"))
        .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

/// A prefix that no other process uses.
pub fn private_location() -> Result<Location> {
    Ok(Location::new(&format!("example-{}", process::id()))?)
}

/// A small primary inside this process. Dropped after its clients, it removes its segment.
pub fn private_primary() -> Result<Primary> {
    let options = PrimaryOptions::new().max_timers(4096).huge_pages(HugePages::Never);
    Ok(options.start(&private_location()?)?)
}

/// This program, run again as a secondary. It is killed when dropped.
pub struct Peer(Child);

impl Peer {
    /// The child finds `role` with [`role`], and the segment with [`Location::from_env`].
    pub fn spawn(primary: &Primary, role: &str) -> Result<Self> {
        let child = Command::new(env::current_exe()?)
            .env("EXAMPLE_ROLE", role)
            .env("SHMTIMER_FILE_PREFIX", primary.location().prefix())
            .stdin(Stdio::piped())
            .spawn()?;
        Ok(Self(child))
    }

    /// Waits for it to succeed.
    pub fn join(mut self) -> Result {
        let status = self.0.wait()?;
        if status.success() { Ok(()) } else { Err(format!("a peer ended with {status}").into()) }
    }

    /// Whether the process is still there.
    pub fn is_alive(&mut self) -> Result<bool> {
        Ok(self.0.try_wait()?.is_none())
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// The part that this process was spawned to play, if it is a [`Peer`].
pub fn role() -> Option<String> {
    env::var("EXAMPLE_ROLE").ok()
}

/// Blocks a [`Peer`] for as long as its parent keeps it.
pub fn hang() -> Result {
    io::stdin().read_line(&mut String::new())?;
    Ok(())
}

/// Ends this process as `kill -9` does, with no chance to tidy up.
pub fn die() -> Result {
    Ok(raise(Signal::SIGKILL)?)
}

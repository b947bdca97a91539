//! What the tests share.

mod child;
pub mod habits;
mod inspect;
mod scene;

use std::fmt::{Debug, Display};
use std::time::{Duration, Instant};

use shmtimer::{Arm, Client, Expiry, Lcore, Subscription};

pub use child::{Child, Role, die, hear, linger, pause, say};
pub use inspect::{Census, assert_sound, holds_a_lock, recoveries};
pub use scene::{Scene, attach, location, options, serve};

/// How long anything may take before it counts as hung. No test that passes waits it out.
pub const PATIENCE: Duration = Duration::from_secs(60);
/// A delay that no test outlasts.
pub const HOUR: Duration = Duration::from_secs(3600);
pub const MS: Duration = Duration::from_millis(1);
/// The lcore of a scene's first client.
pub const LCORE_0: Lcore = Lcore::new(0).unwrap();

/// Waits until `condition` holds.
#[track_caller]
pub fn eventually(what: &str, condition: impl FnMut() -> bool) {
    assert!(within(PATIENCE, condition), "gave up waiting until {what}");
}

/// Whether `condition` comes to hold within `limit`.
pub fn within(limit: Duration, mut condition: impl FnMut() -> bool) -> bool {
    let start = Instant::now();
    while !condition() {
        if start.elapsed() > limit {
            return false;
        }
        std::thread::sleep(MS / 4);
    }
    true
}

/// Waits for an expiry, and finishes with it.
#[track_caller]
pub fn receive(subscription: &Subscription) -> Expiry {
    *subscription.recv_timeout(PATIENCE).unwrap().expect("no expiry came")
}

/// Arms a detached timer in the default served slot, which frees itself when it has fired.
#[track_caller]
pub fn send(client: &Client, arm: Arm) {
    client.arm_detached(client.served_slot().unwrap(), arm.free_on_delivery()).unwrap();
}

/// Asserts that a timer gets from `client` through the primary and back, and not early.
#[track_caller]
pub fn assert_served(client: &Client) {
    let echo = client.register_callback(&format!("echo-{}", client.lcore())).unwrap();
    let (subscription, start) = (client.subscribe(echo).unwrap(), Instant::now());
    send(client, Arm::after(MS).callback(echo).arg(7));
    assert_eq!(receive(&subscription).arg(), 7);
    assert!(start.elapsed() >= MS);
}

/// Asserts that `outcome` is an error whose message has all of `parts`.
#[track_caller]
pub fn assert_refused(outcome: Result<impl Debug, impl Display>, parts: &[&str]) {
    let message = match outcome {
        Ok(value) => panic!("expected an error with {parts:?}, and got {value:?}"),
        Err(error) => error.to_string(),
    };
    assert!(parts.iter().all(|part| message.contains(part)), "{message:?} lacks one of {parts:?}");
}

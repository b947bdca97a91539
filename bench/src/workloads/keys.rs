//! Timers that are named by keys, a million of them, in nanoseconds for each operation.
//!
//! | Row | What is timed |
//! |---|---|
//! | `key-new` | Each key for the first time, which also takes the memory for it |
//! | `key-rearm` | A random key to a random deadline, as `rearm-random` does by id |
//! | `key-cancel` | All of them, in random order, which also frees them |
//! | `key-add` | Each key again, in memory that is there already |
//! | `key-bytes` | Not a time: the bytes that a key has taken, besides its timer's |
//!
//! A key is 16 bytes of text, and is in the cache when its turn comes, as one from a packet is.

use std::hint::black_box;
use std::time::Duration;

use anyhow::{Result, ensure};
use shmtimer::internal::ClientInternals;
use shmtimer::{Arm, AttachOptions, CallbackId, SlotKind, StopOutcome};
use shmtimer_primary::PrimaryOptions;

use super::MILLION;
use super::rig::FAR;
use crate::case::{Case, Outcome};
use crate::peers::shmtimer::{own_prefix, start};
use crate::{clock, host};

type Key = [u8; 16];

pub fn cases() -> [Case; 1] {
    [Case::new("key", MILLION, measure)]
}

fn key(number: usize) -> Key {
    format!("session-{number:08}").as_bytes().try_into().expect("the number has eight digits")
}

fn time_each<I>(inputs: &[I], operation: impl Fn(&I)) -> f64 {
    clock::time(|| inputs.iter().for_each(operation)) as f64 / inputs.len() as f64
}

fn measure(count: usize) -> Result<Outcome> {
    host::pin()?;
    let primary = start(PrimaryOptions::new(), &own_prefix(), count)?;
    let client = AttachOptions::new().prefault(true).attach(primary.location())?;
    let (slot, mut rng) = (client.alloc_slot(None, SlotKind::Polled)?, super::seeded());
    // A program does not know its keys' length when it is compiled.
    let arm = |(key, delay): &(Key, u64)| {
        client
            .arm_key(slot, black_box(&key[..]), Arm::after(Duration::from_nanos(*delay)))
            .unwrap();
    };
    let cancel = |(key, _): &(Key, u64)| {
        let outcome = client.cancel_key(CallbackId::DEFAULT, black_box(&key[..]));
        assert_eq!(outcome.unwrap(), StopOutcome::Cancelled);
    };
    let mut each: Vec<_> = (0..count).map(|number| (key(number), rng.u64(FAR))).collect();
    let random: Vec<_> = (0..count).map(|_| (key(rng.usize(..count)), rng.u64(FAR))).collect();

    let new = time_each(&each, arm);
    let bytes = client.engine()?.segment().key_memory() as f64 / count as f64;
    let rearm = time_each(&random, arm);
    ensure!(client.list()?.count() == count, "a key has no timer, or two");
    rng.shuffle(&mut each);
    let cancelled = time_each(&each, cancel);
    ensure!(client.list()?.count() == 0, "a cancelled key has kept its timer");
    let add = time_each(&each, arm);
    each.iter().for_each(cancel);
    let rows = [
        ("-new", new),
        ("-rearm", rearm),
        ("-cancel", cancelled),
        ("-add", add),
        ("-bytes", bytes),
    ];
    Ok(rows.into_iter().fold(Outcome::default(), |outcome, (row, figure)| outcome.and(row, figure)))
}

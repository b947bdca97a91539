//! Receiving as a subscription does, for tests that have only the engine.

#![allow(dead_code, reason = "each test program uses a part")]

use shmtimer_layout::format::CallbackId;
use shmtimer_layout::{Engine, Expiry, Fault, Host, Receipt, Result};

/// Dropping it ends the delivery.
pub struct Delivery<'e, 'a, H: Host>(&'e Engine<'a, H>, Expiry, Receipt<'a>);

impl<'e, 'a, H: Host> Delivery<'e, 'a, H> {
    pub fn new(engine: &'e Engine<'a, H>, expiry: Expiry, receipt: Receipt<'a>) -> Self {
        Self(engine, expiry, receipt)
    }

    pub fn expiry(&self) -> &Expiry {
        &self.1
    }

    pub fn receipt(&self) -> &Receipt<'a> {
        &self.2
    }

    pub fn give_back(self) {
        self.0.give_back(&self.2);
    }
}

impl<H: Host> Drop for Delivery<'_, '_, H> {
    fn drop(&mut self) {
        self.0.finish(&self.2);
    }
}

pub trait Take<'a, H: Host> {
    /// Takes the oldest expiry of `callback`, or any if another shared subscriber is in the way.
    fn take(
        &self,
        callback: CallbackId,
        now: impl Fn() -> u64,
    ) -> Result<Option<Delivery<'_, 'a, H>>>;
}

impl<'a, H: Host> Take<'a, H> for Engine<'a, H> {
    fn take(
        &self,
        callback: CallbackId,
        now: impl Fn() -> u64,
    ) -> Result<Option<Delivery<'_, 'a, H>>> {
        let mut taken = None;
        let keep = |expiry, receipt| taken = Some((expiry, receipt));
        match self.take_batch(None, callback, 1, |_| now(), keep) {
            Err(Fault::Locked(_)) if self.segment().callback(callback).queue.shared.get() != 0 => {
                taken = self.take_unlocked(callback, now)?;
            }
            outcome => outcome?,
        }
        Ok(taken.map(|(expiry, receipt)| Delivery(self, expiry, receipt)))
    }
}

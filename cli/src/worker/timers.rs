//! The worker's pending timers, under the names that its client gave them.

use std::collections::HashMap;

use shmtimer::{
    Arm, CallbackId, Client, Deadline, Error, Result, SlotId, StopOutcome, Timer, TimerId,
};

use super::request::Id;

/// A timer is here from its arming until it is cancelled or has fired for the last time.
pub struct Timers<'c> {
    client: &'c Client,
    slot: SlotId,
    callback: CallbackId,
    by_key: HashMap<String, Timer>,
    names: HashMap<TimerId, Id>,
}

impl<'c> Timers<'c> {
    pub fn new(client: &'c Client, callback: CallbackId) -> Result<Self> {
        let slot = client.served_slot()?;
        Ok(Self { client, slot, callback, by_key: HashMap::new(), names: HashMap::new() })
    }

    pub fn is_empty(&self) -> bool {
        self.names.is_empty()
    }

    pub fn name(&self, timer: TimerId) -> Option<&Id> {
        self.names.get(&timer)
    }

    /// Arms the timer called `id`, which is made if there is none.
    pub fn arm(&mut self, id: &Id, arm: Arm) -> Result<Deadline> {
        let arm = arm.callback(self.callback);
        if let Some(timer) = self.by_key.get(&id.key).map(Timer::id) {
            match self.client.alt_reset_sync(self.slot, timer, arm) {
                Ok(deadline) => {
                    self.names.insert(timer, id.clone());
                    return Ok(deadline);
                }
                // Another process has freed it.
                Err(Error::StaleTimer) => self.free(timer),
                Err(error) => return Err(error),
            }
        }
        let timer = self.client.timer()?;
        let deadline = self.client.alt_reset(self.slot, timer.id(), arm)?;
        self.names.insert(timer.id(), id.clone());
        self.by_key.insert(id.key.clone(), timer);
        Ok(deadline)
    }

    /// Returns whether an arming was cancelled. Its expiry goes too, if that is in the queue.
    pub fn cancel(&mut self, id: &Id) -> Result<bool> {
        let Some(timer) = self.by_key.get(&id.key).map(Timer::id) else { return Ok(false) };
        let outcome = self.client.stop_sync(timer)?;
        self.free(timer);
        Ok(outcome == StopOutcome::Cancelled)
    }

    /// Frees `timer`, if it is one of these.
    pub fn free(&mut self, timer: TimerId) {
        if let Some(id) = self.names.remove(&timer) {
            self.by_key.remove(&id.key);
        }
    }

    /// Forgets the timers that another process has stopped, which will never fire.
    pub fn prune(&mut self) {
        let is_lost = |timer: &TimerId| !self.client.pending(*timer).unwrap_or(true);
        let lost: Vec<_> = self.names.keys().copied().filter(is_lost).collect();
        lost.into_iter().for_each(|timer| self.free(timer));
    }
}

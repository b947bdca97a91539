//! Timers that are named by a key, so that any process can find them again.

use shmtimer_layout::{Keyed, format};

use crate::arm::When;
use crate::{Arm, CallbackId, Client, Result, SlotId, StopOutcome, TimerId};

/// The most bytes in a key.
pub const MAX_KEY: usize = format::MAX_KEY;

/// What [`Client::arm_key_if_absent`] did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct KeyOutcome {
    /// The key's timer.
    pub timer: TimerId,
    /// Whether this call armed it. If not, it was armed already, and is left as it was.
    pub armed: bool,
}

impl Client {
    /// Arms the timer of `key`, which is made if there is none, and returns its id.
    ///
    /// A key is 1 to 64 bytes that name a detached timer within the arming's callback ID. The timer
    /// outlives every process. If this one dies during the call, the call happens whole or not at all.
    ///
    /// A one-shot is freed once it has been delivered, unless its key was armed again meanwhile.
    /// Any thread may do that. The key then gets a new id, unless that thread is the one delivering it.
    ///
    /// ```
    /// # use shmtimer::{Arm, Client, Result};
    /// # use std::time::Duration;
    /// fn on_request(client: &Client, session: &str) -> Result<()> {
    ///     let idle = client.register_callback("idle-sessions")?;
    ///     let timeout = Arm::after(Duration::from_secs(1800)).callback(idle);
    ///     client.arm_key(client.served_slot()?, session, timeout).map(drop)
    /// }
    /// ```
    #[inline]
    pub fn arm_key(&self, slot: SlotId, key: impl AsRef<[u8]>, arm: Arm) -> Result<TimerId> {
        Ok(self.arm_keyed(slot, key.as_ref(), arm, false)?.timer)
    }

    /// As [`Client::arm_key`], but a key that still has an expiry to come is left as it is. Of any
    /// number of processes that race to do this, exactly one arms it.
    ///
    /// A one-shot that is being delivered has no expiry to come. If that delivery is given back or
    /// its consumer dies, it comes again besides the new arming.
    #[inline]
    pub fn arm_key_if_absent(
        &self,
        slot: SlotId,
        key: impl AsRef<[u8]>,
        arm: Arm,
    ) -> Result<KeyOutcome> {
        self.arm_keyed(slot, key.as_ref(), arm, true)
    }

    #[inline]
    fn arm_keyed(&self, slot: SlotId, key: &[u8], arm: Arm, if_absent: bool) -> Result<KeyOutcome> {
        let engine = self.engine()?;
        let previous = match arm.when {
            When::AfterPrevious(_) => self.find_key(arm.callback, key)?,
            _ => None,
        };
        let arming = match self.resolve(engine, slot, previous, arm) {
            // It has been delivered since, so there is no previous deadline.
            Err(_) if previous.is_some() => self.resolve(engine, slot, None, arm),
            arming => arming,
        }?;
        Ok(match self.0.allocate(|| engine.keys().arm(key, &arming, if_absent))? {
            Keyed::Armed(timer) => KeyOutcome { timer: TimerId(timer), armed: true },
            Keyed::Present(timer) => KeyOutcome { timer: TimerId(timer), armed: false },
        })
    }

    /// The timer of `key` within `callback`, if it has one. [`Client::timer_info`] says how it is armed.
    #[inline]
    pub fn find_key(&self, callback: CallbackId, key: impl AsRef<[u8]>) -> Result<Option<TimerId>> {
        Ok(self.explain(self.engine()?.keys().find(callback.0, key.as_ref()))?.map(TimerId))
    }

    /// Cancels and frees the timer of `key`, as [`Client::free_timer`] does. If there is none, the
    /// outcome is [`StopOutcome::NotPending`].
    #[inline]
    pub fn cancel_key(&self, callback: CallbackId, key: impl AsRef<[u8]>) -> Result<StopOutcome> {
        self.outcome(self.engine()?.keys().cancel(callback.0, key.as_ref()))
    }
}

//! Sleeping until the next deadline of a polled slot.

use std::time::Duration;

use shmtimer_layout::format::SlotKind;
use shmtimer_linux::{LONGEST_SLEEP, clock, sleep_until_due};

use crate::time::nanos;
use crate::{Client, Error, Lcores, Result, SlotId};

impl Client {
    /// Sleeps until a poll of the given lists of `slot` may have work, or for `timeout`, and
    /// returns whether it may. Any process that arms an earlier deadline there cuts the sleep short.
    ///
    /// It wakes a [margin](crate::AttachOptions::wake_margin) before a deadline and spins the rest.
    /// It can wake for a timer that has since been stopped.
    pub fn sleep(
        &self,
        slot: SlotId,
        lcores: impl Into<Lcores>,
        timeout: Duration,
    ) -> Result<bool> {
        let (engine, lcores) = (self.engine()?, lcores.into().to_bits());
        if slot.0.kind() != SlotKind::Polled {
            return Err(Error::Misuse("only a polled slot on the host's clock can be slept on"));
        }
        let (bell, end) =
            (engine.lists().bell(slot.0), clock::now().saturating_add(nanos(timeout)));
        loop {
            let rings = engine.lists().listen(bell);
            self.explain(engine.check_slot(slot.0))?;
            let now = clock::now();
            let due = engine.lists().outlook(&[(slot.0, lcores)], now).due <= now;
            if due || now >= end {
                return Ok(due);
            }
            let (limit, margin) = (end.min(now + LONGEST_SLEEP), nanos(self.0.wake_margin));
            sleep_until_due(engine, (bell, rings), &[(slot.0, lcores)], limit, margin);
        }
    }
}

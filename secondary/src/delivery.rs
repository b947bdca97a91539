//! An expiry that a subscriber has received, until its work is done.

use std::ops::Deref;
use std::time::Duration;
use std::{fmt, thread};

use shmtimer_layout::{Receipt, Ticket};
use shmtimer_linux::{Engine, clock};

use crate::manage::Delivering;
use crate::time::nanos;
use crate::{Arm, Client, Deadline, Error, Expiry, Result, SlotId};

/// An [`Expiry`] that has been received but not finished with.
///
/// Drop it when the work is done: if the process dies first, the expiry is delivered again, unless
/// the timer was its own. It is also delivered again if a panic drops it. Until then the timer
/// counts as running, and only this thread may reset or stop it.
pub struct Delivery<'a> {
    expiry: Expiry,
    receipt: Receipt<'a>,
    client: &'a Client,
    /// Whether it was received by a destructor during a panic, which is then no failure of its own.
    panicking: bool,
    _delivering: Delivering,
}

impl<'a> Delivery<'a> {
    #[inline(always)]
    pub(crate) fn new(
        client: &'a Client,
        expiry: shmtimer_layout::Expiry,
        receipt: Receipt<'a>,
        panicking: bool,
    ) -> Self {
        Self {
            expiry: Expiry(expiry),
            receipt,
            client,
            panicking,
            _delivering: Delivering::begin(),
        }
    }

    /// Ends the delivery with its work done, as dropping it does.
    #[inline]
    pub fn finish(self) {}

    /// Ends the delivery with its work not done. The expiry comes again after `delay`, to any
    /// subscriber, with a higher [attempt](Expiry::attempt). With zero it goes to the back of its queue.
    ///
    /// After a delay, a one-shot has the end of that delay as its deadline. A periodic timer keeps its
    /// deadline and its phase, and the ticks in between count as missed; it may come sooner if a
    /// process that shares its list is paused or dies. Nothing comes again of a timer that has been
    /// reset, stopped or freed since it was received.
    ///
    /// ```
    /// # use shmtimer::{Expiry, Result, Subscription};
    /// # use std::time::Duration;
    /// # fn handle(_: &Expiry) -> std::io::Result<()> { Ok(()) }
    /// # fn consume(expiries: &Subscription) -> Result<()> {
    /// let delivery = expiries.recv()?;
    /// if handle(&delivery).is_err() && delivery.attempt() < 5 {
    ///     delivery.give_back(Duration::from_secs(1));
    /// }
    /// # Ok(())
    /// # }
    /// ```
    pub fn give_back(self, delay: Duration) {
        self.client.engine().into_iter().for_each(|engine| give_back(engine, &self.receipt, delay));
    }

    /// Frees the delivery from this thread, so that it can be kept across an `await` or sent away.
    pub fn hold(self) -> HeldDelivery {
        let ticket = self.client.engine().ok().map(|engine| engine.hold(self.receipt));
        HeldDelivery { expiry: self.expiry, ticket, client: self.client.clone() }
    }
}

impl Drop for Delivery<'_> {
    #[inline]
    fn drop(&mut self) {
        // A forked child must not finish what its parent is still doing.
        let Ok(engine) = self.client.engine() else { return };
        if thread::panicking() && !self.panicking {
            engine.give_back(&self.receipt)
        } else {
            engine.finish(&self.receipt)
        }
    }
}

/// A [`Delivery`] that belongs to no thread, and may outlive its subscription.
///
/// Call [`finish`](HeldDelivery::finish) when the work is done. **Dropping it gives the expiry
/// back**, so a task that is cancelled or returns early loses nothing.
///
/// The timer counts as running meanwhile, so no thread can reset or stop it by its id. Use
/// [`HeldDelivery::reset`], free it, or arm its key.
#[must_use = "dropping it gives the expiry back; call `finish` when the work is done"]
pub struct HeldDelivery {
    expiry: Expiry,
    /// `None` once it has ended.
    ticket: Option<Ticket>,
    client: Client,
}

impl HeldDelivery {
    /// Ends the delivery, with its work done.
    pub fn finish(mut self) {
        self.end(|engine, receipt| engine.finish(receipt));
    }

    /// As [`Delivery::give_back`].
    pub fn give_back(mut self, delay: Duration) {
        self.end(|engine, receipt| give_back(engine, receipt, delay));
    }

    /// Ends the delivery and arms its timer again, in one step, as [`Client::alt_reset`] does on the
    /// thread of a [`Delivery`]. If that fails, the expiry is given back.
    pub fn reset(mut self, slot: SlotId, arm: Arm) -> Result<Deadline> {
        let (client, timer) = (self.client.clone(), self.timer());
        let outcome = self.end(|engine, receipt| {
            client.alt_reset(slot, timer, arm).inspect_err(|_| engine.give_back(receipt))
        });
        outcome.unwrap_or(Err(Error::Forked))
    }

    fn end<T>(&mut self, end: impl for<'e> FnOnce(&Engine<'e>, &Receipt<'e>) -> T) -> Option<T> {
        let engine = self.client.engine().ok()?;
        Some(end(engine, &engine.resume(self.ticket.take()?)))
    }
}

impl Drop for HeldDelivery {
    fn drop(&mut self) {
        self.end(|engine, receipt| engine.give_back(receipt));
    }
}

fn give_back<'e>(engine: &Engine<'e>, receipt: &Receipt<'e>, delay: Duration) {
    match nanos(delay) {
        0 => engine.give_back(receipt),
        delay => engine.give_back_until(receipt, clock::now().saturating_add(delay)),
    }
}

impl Deref for Delivery<'_> {
    type Target = Expiry;

    #[inline]
    fn deref(&self) -> &Expiry {
        &self.expiry
    }
}

impl Deref for HeldDelivery {
    type Target = Expiry;

    fn deref(&self) -> &Expiry {
        &self.expiry
    }
}

impl fmt::Debug for Delivery<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.expiry.fmt(f)
    }
}

impl fmt::Debug for HeldDelivery {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.expiry.fmt(f)
    }
}

//! An event timer, which lives in the application's memory.

use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use shmtimer_layout::EventCell;

use crate::CallbackId;

/// A timeout to arm on an [`Adapter`](super::Adapter), and what became of it.
///
/// One thread may arm it and another cancel it. Arming copies its settings into the segment, so
/// the event is delivered even if this is dropped or the process dies. While it is armed, use it
/// with no other adapter.
#[derive(Debug, Default)]
#[repr(C)]
pub struct EventTimer {
    pub(super) cell: EventCell,
    ticks: AtomicU64,
    arg: AtomicU64,
    /// A callback ID + 1, or zero for the adapter's.
    destination: AtomicU32,
}

/// Where an event timer stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum EventState {
    /// It is new, or its event has been received.
    NotArmed,
    /// Its event is still to be received.
    Armed,
    /// It was cancelled.
    Cancelled,
    /// Arming was refused: its timeout is zero ticks.
    TooEarly,
    /// Arming was refused: its timeout is beyond the adapter's longest.
    TooLate,
    /// Arming was refused: its destination is not a registered callback ID.
    BadDestination,
}

impl EventTimer {
    /// A timer that is not armed, with a timeout in ticks and the argument of its event.
    pub fn new(timeout_ticks: u64, arg: u64) -> Self {
        Self { ticks: timeout_ticks.into(), arg: arg.into(), ..Self::default() }
    }

    /// Its timeout, which is its period on a periodic adapter.
    pub fn timeout_ticks(&self) -> u64 {
        self.ticks.load(Relaxed)
    }

    /// The argument of its event.
    pub fn arg(&self) -> u64 {
        self.arg.load(Relaxed)
    }

    /// The queue for its event, unless that is the adapter's own.
    pub fn destination(&self) -> Option<CallbackId> {
        let bits = self.destination.load(Relaxed).checked_sub(1)?;
        Some(CallbackId::from_bits(bits.try_into().unwrap_or(u16::MAX)))
    }

    /// Sets the timeout for the next arming.
    pub fn set_timeout_ticks(&self, ticks: u64) {
        self.ticks.store(ticks, Relaxed);
    }

    /// Sets the argument for the next arming.
    pub fn set_arg(&self, arg: u64) {
        self.arg.store(arg, Relaxed);
    }

    /// Sends the next arming's event to another queue than the adapter's, or to that again.
    pub fn set_destination(&self, callback: Option<CallbackId>) {
        self.destination.store(callback.map_or(0, |id| u32::from(id.to_bits()) + 1), Relaxed);
    }
}

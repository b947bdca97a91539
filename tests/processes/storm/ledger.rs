//! What the storm's processes were promised and what they got, in a file outside the segment.
//!
//! Every arming has a ticket, whose number is the timer's argument. A writer may die between any
//! two writes, so each is one atomic word, and what is about to be tried is noted before it is.

use std::fmt;
use std::fs::File;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use memmap2::MmapRaw;
use shmtimer::{Deadline, Expiry};

use super::keys::key_bytes;
use super::{MS, PRODUCERS, SEATS};

const TICKETS: usize = 1 << 22;
/// How many detached timers each producer's seat has.
pub const CELLS: usize = 600;
/// How many keys each producer's seat has, and how many more they all fight over.
pub const OWN_KEYS: usize = 200;
pub const COMMON_KEYS: usize = 4;
pub const METRONOMES: usize = 8;
/// The argument of metronome 0.
pub const METRONOME_ARG: u64 = 1 << 32;
pub const PERIOD: Duration = MS;

#[repr(transparent)]
pub struct Word(AtomicU64);

impl Word {
    pub fn get(&self) -> u64 {
        self.0.load(SeqCst)
    }

    pub fn set(&self, value: u64) {
        self.0.store(value, SeqCst);
    }

    pub fn take(&self) -> u64 {
        self.swap(0)
    }

    pub fn swap(&self, value: u64) -> u64 {
        self.0.swap(value, SeqCst)
    }

    /// Adds one, and returns what was there.
    pub fn bump(&self) -> u64 {
        self.0.fetch_add(1, SeqCst)
    }
}

#[repr(C)]
pub struct Ledger {
    /// Set by a process that panics, which may be killed before it can exit.
    pub failed: Word,
    pub deliveries: Word,
    pub redeliveries: Word,
    pub given_back: Word,
    /// An lcore that stays held, on whose lists the producers meet.
    pub shared_lcore: Word,
    pub seats: [Seat; SEATS],
    /// The test's own, in which it receives probes.
    pub prober: Seat,
    pub cells: [[Cell; CELLS]; PRODUCERS],
    pub own_keys: [[Cell; OWN_KEYS]; PRODUCERS],
    /// The timer that each was last seen to have.
    pub common_keys: [Word; COMMON_KEYS],
    pub metronomes: [Metronome; METRONOMES],
    issued: Word,
    /// Number 0 stands for no arming.
    tickets: [Ticket; TICKETS],
}

/// A part in the storm, which one process after another plays.
#[repr(C, align(64))]
pub struct Seat {
    /// Asks the process to pause just before its nth write from now.
    pub fuse: Word,
    /// The ticket whose delivery may be under way.
    pub in_hand: Word,
}

/// A detached timer or a key, which only the producer in one seat arms and stops.
#[repr(C)]
pub struct Cell {
    pub timer: Word,
    /// The ticket of its arming.
    pub current: Word,
    /// During a reset, the new ticket; during a stop, the current one.
    pub attempt: Word,
}

/// A periodic timer.
#[repr(C)]
pub struct Metronome {
    pub start: Word,
    /// Of its latest expiry: the first tick in the high half, and the one after the last in the low.
    ticks: Word,
}

#[repr(C)]
pub struct Ticket {
    pub deadline: Word,
    /// The number of its key, or zero.
    pub key: Word,
    /// The attempt of its latest delivery.
    attempt: Word,
    marks: Word,
    deliveries: Word,
    /// How many processes were killed with it in hand.
    pub cut_short: Word,
}

#[derive(Clone, Copy, Debug)]
pub enum Mark {
    /// Arming it returned success.
    Acknowledged,
    /// A stop or a reset has begun, and may have ended it.
    Challenged,
    Cancelled,
    Replaced,
    /// Arming it failed, or was found not to have happened.
    Void,
    /// A consumer got to the end of its work on it.
    Handled,
    /// It may have been given back with a delay, which moves its deadline.
    Postponed,
}

impl Ledger {
    /// Maps the ledger at `path`, which is blank if there was no file.
    pub fn map(path: &Path) -> Mapped {
        let mut options = File::options();
        let file = options.read(true).write(true).create(true).truncate(false).open(path).unwrap();
        file.set_len(size_of::<Self>() as u64).unwrap();
        Mapped(MmapRaw::map_raw(&file).unwrap())
    }

    pub fn ticket(&self, number: u64) -> &Ticket {
        &self.tickets[number as usize]
    }

    /// A new ticket's number, unless they have run out.
    pub fn issue(&self, deadline: Deadline) -> Option<u64> {
        let number = self.issued.bump() + 1;
        self.tickets.get(number as usize)?.deadline.set(deadline.as_nanos());
        Some(number)
    }

    pub fn is_half_full(&self) -> bool {
        self.issued.get() as usize > TICKETS / 2
    }

    pub fn tickets(&self) -> impl Iterator<Item = &Ticket> {
        self.tickets[1..].iter().take(self.issued.get() as usize)
    }

    /// Judges an expiry and writes it down. The caller is still delivering it.
    pub fn receive(&self, seat: &Seat, expiry: &Expiry) {
        assert!(Deadline::now() >= expiry.deadline(), "early: {expiry:?}");
        if expiry.is_redelivered() {
            self.redeliveries.bump();
        }
        if let Some(index) = expiry.arg().checked_sub(METRONOME_ARG) {
            return self.metronomes[index as usize].receive(expiry);
        }
        seat.in_hand.set(expiry.arg());
        self.ticket(expiry.arg()).receive(expiry);
        self.deliveries.bump();
    }

    /// Notes an expiry that the caller is about to give back, with no work done.
    pub fn decline(&self, expiry: &Expiry, delay: Duration) {
        self.given_back.bump();
        if expiry.arg() < METRONOME_ARG {
            let ticket = self.ticket(expiry.arg());
            ticket.judge(expiry);
            if !delay.is_zero() {
                ticket.mark(Mark::Postponed);
            }
        }
    }
}

impl Metronome {
    fn receive(&self, expiry: &Expiry) {
        let (since, period) = (expiry.deadline().as_nanos() - self.start.get(), PERIOD.as_nanos());
        assert!(since.is_multiple_of(period as u64), "drifted: {expiry:?}");
        let (tick, ticks) = (since / period as u64, self.ticks.get());
        let (latest, next) = (ticks >> 32, ticks & 0xffff_ffff);
        let in_turn = tick == next || tick == latest && expiry.is_redelivered();
        assert!(in_turn, "tick {tick} follows ticks {latest}..{next}: {expiry:?}");
        self.ticks.set(tick << 32 | (tick + 1 + expiry.missed()));
    }

    /// The deadline of the first tick that has been neither delivered nor counted as missed.
    pub fn reached(&self) -> Deadline {
        Deadline::from_nanos(self.start.get()).saturating_add(PERIOD * self.ticks.get() as u32)
    }
}

impl Ticket {
    pub fn has(&self, mark: Mark) -> bool {
        self.marks.get() & 1 << mark as u8 != 0
    }

    pub fn mark(&self, mark: Mark) {
        self.marks.0.fetch_or(1 << mark as u8, SeqCst);
    }

    pub fn unmark(&self, mark: Mark) {
        self.marks.0.fetch_and(!(1 << mark as u8), SeqCst);
    }

    pub fn may_be_due_at(&self, deadline: Deadline) -> bool {
        let own = Deadline::from_nanos(self.deadline.get());
        deadline == own || deadline > own && self.has(Mark::Postponed)
    }

    fn judge(&self, expiry: &Expiry) {
        let key = Some(self.key.get()).filter(|&number| number != 0).map(key_bytes);
        let whole = self.may_be_due_at(expiry.deadline()) && expiry.key() == key.as_deref();
        assert!(whole, "the deadline or the key is another arming's: {expiry:?}, {self:?}");
        let attempt = expiry.attempt().into();
        assert!(self.attempt.swap(attempt) < attempt, "an attempt came twice: {expiry:?}");
    }

    fn receive(&self, expiry: &Expiry) {
        self.judge(expiry);
        let first = self.deliveries.bump() == 0;
        assert!(first || expiry.is_redelivered(), "repeated unmarked: {expiry:?}, {self:?}");
        // Some work, for a death to cut short.
        (0..50).for_each(|_| std::hint::spin_loop());
        let ended = self.has(Mark::Cancelled) || self.has(Mark::Replaced);
        assert!(!ended, "delivered after its end: {expiry:?}, {self:?}");
        self.mark(Mark::Handled);
    }

    /// What is wrong with its history, once nothing is armed and every process is dead.
    pub fn fault(&self) -> Option<&'static str> {
        let completed = self.deliveries.get().saturating_sub(self.cut_short.get());
        let owed = self.has(Mark::Acknowledged) && !self.has(Mark::Challenged);
        [
            (owed && !self.has(Mark::Handled), "lost"),
            (completed > 1, "repeated with no death to excuse it"),
            (completed > 0 && self.has(Mark::Cancelled), "both delivered and cancelled"),
            (self.deliveries.get() > 0 && self.has(Mark::Void), "delivered but never armed"),
        ]
        .into_iter()
        .find_map(|(found, fault)| found.then_some(fault))
    }
}

impl fmt::Debug for Ticket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        use Mark::*;
        let marks = [Acknowledged, Challenged, Cancelled, Replaced, Void, Handled, Postponed];
        f.debug_struct("Ticket")
            .field("deadline", &self.deadline.get())
            .field("key", &self.key.get())
            .field("marks", &marks.into_iter().filter(|&mark| self.has(mark)).collect::<Vec<_>>())
            .field("deliveries", &self.deliveries.get())
            .field("cut_short", &self.cut_short.get())
            .finish()
    }
}

pub struct Mapped(MmapRaw);

impl std::ops::Deref for Mapped {
    type Target = Ledger;

    fn deref(&self) -> &Ledger {
        // SAFETY: the mapping is a page-aligned `Ledger` long, and a `Ledger` is atomics alone.
        unsafe { &*self.0.as_ptr().cast() }
    }
}

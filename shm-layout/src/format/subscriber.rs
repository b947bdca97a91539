//! Who subscribes to what, and how each is woken. `engine/queue/subscribers.rs` has the rules.

use super::*;
use crate::sync::{Array, Bits, U32, U64};

/// A subscription: a callback ID's number for its exclusive one, and above those the shares.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SubscriberId(u16);

impl SubscriberId {
    #[inline]
    pub fn exclusive(callback: CallbackId) -> Self {
        Self(callback.index() as u16)
    }

    pub fn shared(share: usize) -> Self {
        Self((CALLBACKS + share % SHARES) as u16)
    }

    pub fn all() -> impl Iterator<Item = Self> {
        (0..SUBSCRIBERS as u16).map(Self)
    }

    #[inline]
    pub fn index(self) -> usize {
        self.0.into()
    }

    #[inline]
    pub fn share(self) -> Option<usize> {
        self.index().checked_sub(CALLBACKS)
    }
}

/// A shared subscription: its `Holder` in the low half and its callback ID above, or zero.
#[derive(Default)]
#[repr(transparent)]
pub struct Share(U64);

impl Share {
    pub fn get(&self) -> Option<(Holder, CallbackId)> {
        let word = self.0.load();
        Some((Holder(word as u32).some()?, CallbackId((word >> 32) as u16)))
    }

    pub(crate) fn take(&self, me: Holder, callback: CallbackId) -> bool {
        self.0.get() == 0 && self.0.cas(0, u64::from(callback.0) << 32 | u64::from(me.0))
    }

    /// Frees it, if it is held from this index of the process table.
    pub(crate) fn vacate(&self, process: usize) {
        let word = self.0.get();
        if word != 0 && Holder(word as u32).index() == process {
            let _ = self.0.cas(word, 0);
        }
    }
}

/// How one subscriber is woken.
#[derive(Default)]
#[repr(C, align(64))]
pub struct Mailbox {
    /// The futex that a blocked thread sleeps on. Its low bits are the [`Waiters`] to wake at the next
    /// post. The rest count how often any were cleared, so it never comes back to what a sleeper read.
    pub waiters: U32,
    /// Counts wake-ups for a subscriber that no socket reaches. It is a futex.
    pub relayed: U32,
    /// The socket that wakes its descriptor, or zero if `relayed` does.
    pub inbox: U64,
}

impl Mailbox {
    #[inline]
    pub fn requests(&self) -> Waiters {
        Waiters(self.waiters.get() & Waiters::ALL.0)
    }

    /// Adds a request, and returns the value to sleep on.
    pub(crate) fn request(&self, how: Waiters) -> u32 {
        self.update(|word| word | how.0) | how.0
    }

    /// Clears the requests among `which`, and returns those that there were.
    #[inline]
    pub(crate) fn clear(&self, which: Waiters) -> Waiters {
        if !self.requests().include(which) {
            return Waiters(0);
        }
        Waiters(self.update(|word| (word & !which.0).wrapping_add(Waiters::ALL.0 + 1)) & which.0)
    }

    /// Returns the old value.
    fn update(&self, change: impl Fn(u32) -> u32) -> u32 {
        loop {
            let old = self.waiters.get();
            if self.waiters.cas(old, change(old)) {
                return old;
            }
        }
    }
}

/// How a subscriber waits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Waiters(pub u32);

impl Waiters {
    pub const THREAD: Self = Self(1);
    pub const DESCRIPTOR: Self = Self(2);
    pub const ALL: Self = Self(3);

    #[inline]
    pub fn include(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }
}

/// The shares of one callback ID that may have asked to be woken, and whose turn it is.
#[derive(Default)]
#[repr(C)]
pub struct Sleepers {
    bits: Array<U64, { SHARES.div_ceil(64) }>,
    turn: U32,
}

impl Sleepers {
    pub(crate) fn add(&self, share: usize) {
        self.bits[share / 64].fetch_or(1 << (share % 64));
    }

    pub(crate) fn remove(&self, share: usize) {
        self.bits[share / 64].fetch_and(!(1 << (share % 64)));
    }

    /// All of them, starting with the one whose turn it is.
    pub(crate) fn in_turn(&self) -> impl Iterator<Item = usize> {
        let all = || {
            let words = (0..).step_by(64).zip(self.bits.iter());
            words.flat_map(|(first, word)| Bits(word.load()).map(move |bit| first + bit))
        };
        let turn = self.turn.get() as usize;
        all()
            .filter(move |&share| share >= turn)
            .chain(all().take_while(move |&share| share < turn))
    }

    /// The one of `shares` whose turn comes first, asleep or not.
    pub(crate) fn next_of(&self, shares: impl Iterator<Item = usize>) -> Option<usize> {
        let turn = self.turn.get() as usize;
        shares.min_by_key(|share| share.wrapping_sub(turn))
    }

    pub(crate) fn pass_turn(&self, from: usize) {
        self.turn.set(from as u32 + 1);
    }
}

impl<'a> Segment<'a> {
    #[inline]
    pub fn mailbox(&self, id: SubscriberId) -> &'a Mailbox {
        &self.tables.mailboxes[id.index()]
    }

    /// The process that has a subscription.
    pub fn subscriber(&self, id: SubscriberId) -> Option<Holder> {
        match id.share() {
            Some(share) => self.tables.shares[share].get().map(|(holder, _)| holder),
            None => Holder(self.tables.callbacks[id.index()].queue.subscriber.load()).some(),
        }
    }

    /// The shared subscriptions to `callback`, and their processes.
    pub fn sharers(
        &self,
        callback: CallbackId,
    ) -> impl Iterator<Item = (SubscriberId, Holder)> + 'a {
        self.tables.shares.iter().enumerate().filter_map(move |(number, share)| {
            let (holder, _) = share.get().filter(|&(_, id)| id == callback)?;
            Some((SubscriberId::shared(number), holder))
        })
    }
}

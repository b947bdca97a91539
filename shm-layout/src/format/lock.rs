//! A spinlock that names its holder. `engine/locking.rs` has what a waiter does.

use super::Holder;
use crate::sync::U32;

#[derive(Default)]
#[repr(C, align(64))]
pub struct Lock {
    holder: U32,
    /// Set while a poller waits. Others then stand back, so a busy producer cannot starve it.
    pub wanted: U32,
}

impl Lock {
    #[inline(always)]
    pub fn holder(&self) -> Option<Holder> {
        Holder(self.holder.get()).some()
    }

    /// Takes the lock from `from`, who is nobody or dead. Acquires what `release` released.
    #[inline(always)]
    #[must_use]
    pub fn take(&self, from: Holder, me: Holder) -> bool {
        self.holder.cas(from.0, me.0)
    }

    #[inline(always)]
    pub fn release(&self) {
        self.holder.store(Holder::NOBODY.0);
    }
}

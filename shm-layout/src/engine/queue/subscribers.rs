//! Subscribing to a queue, and waking its subscribers.
//!
//! A callback ID has one exclusive subscriber, or any number of shared ones. Each has a mailbox, in
//! which it asks to be woken by the next post.
//!
//! A post wakes one shared subscriber, and they take turns. One that leaves expiries behind wakes the
//! next. If the one that was woken is paused or busy, the primary soon wakes another.

use super::Queues;
use crate::format::*;
use crate::sync::{U32, fence};
use crate::{Fault, Host, Result};

impl<'a, H: Host> Queues<'_, 'a, H> {
    /// Makes this process the one subscriber of `callback`.
    pub fn subscribe(&self, callback: CallbackId) -> Result<SubscriberId> {
        self.0.check_callback(callback)?;
        let (queue, id) = (self.queue(callback), SubscriberId::exclusive(callback));
        self.0.occupy(&queue.subscriber)?;
        // Pairs with the fence in `subscribe_shared`: of two that race, at least one sees the other.
        fence();
        if let Some((_, holder)) =
            self.0.segment.sharers(callback).find(|&(_, h)| self.0.is_tenant(h))
        {
            self.unsubscribe(callback, id);
            return Err(Fault::Taken(holder));
        }
        queue.shared.store(0);
        Ok(id)
    }

    /// Makes this process one of the subscribers of `callback`.
    pub fn subscribe_shared(&self, callback: CallbackId) -> Result<SubscriberId> {
        self.0.check_callback(callback)?;
        let (queue, mut shares) = (self.queue(callback), self.0.segment.tables.shares.iter());
        let share = shares.position(|share| share.take(self.0.me, callback));
        let id = SubscriberId::shared(share.ok_or(Fault::SubscribersFull)?);
        // Pairs with the fence in `subscribe`.
        fence();
        if let Some(holder) =
            Holder(queue.subscriber.load()).some().filter(|&h| self.0.is_tenant(h))
        {
            self.unsubscribe(callback, id);
            return Err(Fault::Taken(holder));
        }
        self.0.segment.mailbox(id).clear(Waiters::ALL);
        queue.shared.store(1);
        Ok(id)
    }

    pub fn unsubscribe(&self, callback: CallbackId, id: SubscriberId) {
        match id.share() {
            None => _ = self.queue(callback).subscriber.cas(self.0.me.0, Holder::NOBODY.0),
            Some(share) => {
                self.0.segment.tables.shares[share].vacate(self.0.me.index());
                // It may just have been woken.
                self.pass_on(callback);
            }
        }
    }

    /// Asks to be woken by the next post, and returns the word and value to sleep on. Returns
    /// `None` if an expiry may be waiting already.
    pub fn await_post(
        &self,
        callback: CallbackId,
        id: SubscriberId,
        how: Waiters,
    ) -> Option<(&'a U32, u32)> {
        let mailbox = self.0.segment.mailbox(id);
        let value = mailbox.request(how);
        id.share().inspect(|&share| self.0.segment.callback(callback).sleepers.add(share));
        // Pairs with the fence in `notify`: the poster sees our request, or we see its posts.
        fence();
        (!self.may_have_posts(callback)).then_some((&mailbox.waiters, value))
    }

    /// Takes back a request to be woken, so that the next post wakes a subscriber that is idle.
    /// Returns whether there was one.
    #[inline]
    pub fn stop_waiting(&self, id: SubscriberId, how: Waiters) -> bool {
        self.0.segment.mailbox(id).clear(how).include(how)
    }

    /// Wakes a subscriber that has asked. Call it after posting, with no lock held.
    #[inline]
    pub(in crate::engine) fn notify(&self, callback: CallbackId) {
        // Pairs with the fence in `await_post`.
        fence();
        if self.queue(callback).shared.get() != 0 {
            self.wake_one(callback);
        } else {
            self.wake_if_asked(SubscriberId::exclusive(callback));
        }
    }

    /// Wakes one more shared subscriber, if expiries are waiting.
    pub fn pass_on(&self, callback: CallbackId) {
        // Pairs with the fence in `notify`: a poster passes us by, or we see its posts.
        fence();
        if self.queue(callback).shared.get() != 0 && self.may_have_posts(callback) {
            self.wake_one(callback);
        }
    }

    /// For the primary, now and then: a subscriber that was woken may be paused, or never look.
    pub fn pass_on_all(&self) {
        for callback in
            self.0.callbacks().filter(|&callback| self.queue(callback).shared.get() != 0)
        {
            if self.may_have_posts(callback) && !self.wake_one(callback) {
                self.wake_next_unasked(callback);
            }
        }
    }

    /// A waker that is paused may have used up a request, and not yet have sent the wake-up.
    fn wake_next_unasked(&self, callback: CallbackId) {
        let sleepers = &self.0.segment.callback(callback).sleepers;
        let shares = self.0.segment.sharers(callback).filter_map(|(id, _)| id.share());
        if let Some(share) = sleepers.next_of(shares) {
            sleepers.pass_turn(share);
            self.wake_subscriber(SubscriberId::shared(share), Waiters::ALL);
        }
    }

    /// Returns false if none has asked.
    #[inline(never)]
    fn wake_one(&self, callback: CallbackId) -> bool {
        let sleepers = &self.0.segment.callback(callback).sleepers;
        for share in sleepers.in_turn() {
            sleepers.remove(share);
            let is_ours =
                self.0.segment.tables.shares[share].get().is_some_and(|(_, id)| id == callback);
            if is_ours && self.wake_if_asked(SubscriberId::shared(share)) {
                sleepers.pass_turn(share);
                return true;
            }
        }
        false
    }

    #[inline]
    fn wake_if_asked(&self, id: SubscriberId) -> bool {
        // After a death just after this, the reclaimer wakes every subscriber.
        let how = self.0.segment.mailbox(id).clear(Waiters::ALL);
        how.0 != 0 && {
            self.wake_subscriber(id, how);
            true
        }
    }

    /// Has the subscribers look at their queue, in case a death cost one a wake-up.
    ///
    /// The expiry that it was for may have been cancelled since. The request to be woken is used up
    /// all the same, and no later post would wake a subscriber that did not renew it.
    pub(in crate::engine) fn rouse_subscribers(&self, callback: CallbackId) {
        let Callback { queue, sleepers, .. } = self.0.segment.callback(callback);
        let sharers = (queue.shared.get() != 0).then(|| self.0.segment.sharers(callback));
        let sharers = sharers.into_iter().flatten().map(|(id, _)| id);
        for id in sharers.chain([SubscriberId::exclusive(callback)]) {
            id.share().inspect(|&share| sleepers.add(share));
            // Pairs with the fence in `notify`, as in `await_post`.
            fence();
            let still_asking =
                if queue.is_empty() { self.0.segment.mailbox(id).requests().0 } else { 0 };
            self.wake_subscriber(id, Waiters(Waiters::ALL.0 & !still_asking));
        }
    }

    pub fn wake_subscriber(&self, id: SubscriberId, how: Waiters) {
        if self.0.segment.subscriber(id).is_some() {
            self.0.host.wake_subscriber(id, &self.0.segment.mailbox(id).waiters, how);
        }
    }
}

//! Correcting the lengths of queues, which a death between a commit and its count upsets.
//!
//! A sweep counts the queued records as it passes them. That is believed for a queue that nobody
//! has touched meanwhile. Any queue is also put right when it is next emptied.

use super::Queues;
use crate::Host;
use crate::format::*;

/// For each callback ID: its queue's counts when the recount began, and the records counted.
pub(in crate::engine) struct Recount(Vec<([u32; 3], u32)>);

impl Recount {
    #[inline]
    pub fn note(&mut self, state: State) {
        if let Some((_, queued)) = self.0.get_mut(state.callback().index()) {
            *queued += u32::from(state.is(Phase::Queued));
        }
    }
}

impl<'a, H: Host> Queues<'_, 'a, H> {
    pub(in crate::engine) fn begin_recount(&self) -> Recount {
        Recount(self.0.callbacks().map(|id| (counts(self.queue(id)), 0)).collect())
    }

    pub(in crate::engine) fn finish_recount(&self, recount: Recount) {
        for (id, (before @ [taken, posted, withdrawn], queued)) in self.0.callbacks().zip(recount.0)
        {
            let queue = self.queue(id);
            let busy = queue.head.lock.holder().or(queue.tail.lock.holder()).is_some();
            if !busy && counts(queue) == before {
                let _ =
                    queue.withdrawn.cas(withdrawn, posted.wrapping_sub(taken).wrapping_sub(queued));
            }
            queue.miscounted.set(1);
        }
    }
}

fn counts(queue: &Queue) -> [u32; 3] {
    [queue.head.cursor().count, queue.tail.cursor().count, queue.withdrawn.load()]
}

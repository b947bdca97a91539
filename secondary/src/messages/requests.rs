//! The requests under way, and what each peer has made of them.
//!
//! A request is opened before its first packet leaves, so no reply can come too early for it, and
//! armed after its last, so it ends with true counts. Ids are never reused, so a late reply finds
//! nothing. Leaving the table is what ends a request, and happens once.

use std::collections::HashMap;
use std::time::Instant;

use super::Message;
use super::peer::PeerId;

/// The outcome of a request.
///
/// Each peer counted in `sent` is in exactly one of `answers`, `unhandled`, `declined`,
/// `disconnected` and `timed_out`.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Replies {
    /// The replies, in order of arrival.
    pub answers: Vec<Message>,
    /// How many peers were sent the request.
    pub sent: usize,
    /// How many have no handler of that name.
    pub unhandled: usize,
    /// How many have a handler that panicked, or let go of the request without replying.
    pub declined: usize,
    /// How many died or were disconnected before replying.
    pub disconnected: usize,
    /// How many said nothing in time.
    pub timed_out: usize,
    /// How many other peers could not be sent it, usually because they are not reading.
    pub unsent: usize,
}

impl Replies {
    /// How many peers replied.
    pub fn answered(&self) -> usize {
        self.answers.len()
    }
}

/// What a peer made of a request that it was sent.
pub(super) enum Outcome {
    Answered(Message),
    Unhandled,
    Declined,
    Disconnected,
}

/// Hands the outcome on. It runs under the hub's lock, so it may only post to a channel.
pub(super) type Finish = Box<dyn FnOnce(Replies) + Send>;

struct Request {
    awaited: Vec<PeerId>,
    outcomes: Vec<(PeerId, Outcome)>,
    unsent: usize,
    /// `None` until armed, and for a time-out too long to represent.
    deadline: Option<Instant>,
    /// `None` until armed.
    finish: Option<Finish>,
}

impl Request {
    fn record(&mut self, peer: PeerId, outcome: Outcome) {
        if let Some(index) = self.awaited.iter().position(|&awaited| awaited == peer) {
            self.awaited.swap_remove(index);
            self.outcomes.push((peer, outcome));
        }
    }

    fn is_complete(&self) -> bool {
        self.finish.is_some() && self.awaited.is_empty()
    }

    fn end(self) {
        let mut replies = Replies {
            sent: self.awaited.len() + self.outcomes.len(),
            timed_out: self.awaited.len(),
            unsent: self.unsent,
            ..Replies::default()
        };
        for (_, outcome) in self.outcomes {
            match outcome {
                Outcome::Answered(message) => replies.answers.push(message),
                Outcome::Unhandled => replies.unhandled += 1,
                Outcome::Declined => replies.declined += 1,
                Outcome::Disconnected => replies.disconnected += 1,
            }
        }
        if let Some(finish) = self.finish {
            finish(replies);
        }
    }
}

#[derive(Default)]
pub(super) struct Requests {
    last_id: u64,
    table: HashMap<u64, Request>,
}

impl Requests {
    pub(super) fn open(&mut self, awaited: Vec<PeerId>) -> u64 {
        self.last_id += 1;
        let request =
            Request { awaited, outcomes: Vec::new(), unsent: 0, deadline: None, finish: None };
        self.table.insert(self.last_id, request);
        self.last_id
    }

    /// Leaves out a peer that could not be sent the request. A dead one is not counted at all.
    pub(super) fn leave_out(&mut self, id: u64, peer: PeerId, alive: bool) {
        self.update(id, |request| {
            request.awaited.retain(|&other| other != peer);
            request.outcomes.retain(|&(other, _)| other != peer);
            request.unsent += usize::from(alive);
        });
    }

    pub(super) fn arm(&mut self, id: u64, deadline: Option<Instant>, finish: Finish) {
        self.update(id, |request| (request.deadline, request.finish) = (deadline, Some(finish)));
    }

    /// Drops `outcome` if the request has ended or does not await this peer.
    pub(super) fn record(&mut self, id: u64, peer: PeerId, outcome: Outcome) {
        self.update(id, |request| request.record(peer, outcome));
    }

    pub(super) fn disconnect(&mut self, peer: PeerId) {
        self.table.values_mut().for_each(|request| request.record(peer, Outcome::Disconnected));
        self.end_those(Request::is_complete);
    }

    pub(super) fn expire(&mut self, now: Instant) {
        self.end_those(|request| request.deadline.is_some_and(|deadline| deadline <= now));
    }

    pub(super) fn next_deadline(&self) -> Option<Instant> {
        self.table.values().filter_map(|request| request.deadline).min()
    }

    fn update(&mut self, id: u64, change: impl FnOnce(&mut Request)) {
        let Some(mut request) = self.table.remove(&id) else { return };
        change(&mut request);
        if request.is_complete() {
            request.end();
        } else {
            self.table.insert(id, request);
        }
    }

    fn end_those(&mut self, over: impl Fn(&Request) -> bool) {
        self.table.extract_if(|_, request| over(request)).for_each(|(_, request)| request.end());
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use super::*;

    #[test]
    fn a_reply_before_the_requester_waits_counts_once() {
        let mut requests = Requests::default();
        let id = requests.open(vec![1, 2]);
        for peer in [1, 1, 9] {
            requests.record(id, peer, Outcome::Answered(Message::new("a", b"").unwrap()));
        }
        requests.disconnect(2);
        requests.leave_out(id, 2, false);
        let (done, ended) = mpsc::channel();
        requests.arm(id, Some(Instant::now()), Box::new(move |r| done.send(r).unwrap()));
        let replies = ended.try_recv().unwrap();
        assert_eq!((replies.sent, replies.answered(), replies.disconnected), (1, 1, 0));
        assert_eq!(requests.next_deadline(), None);
    }
}

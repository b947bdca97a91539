//! The thread that makes connections, reads them, and keeps the time-outs.
//!
//! It waits only in `poll`, and runs no user code. A connection always ends the same way: one side
//! hangs up, and the reactor reads on to the end, so a peer's last words are never lost.

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::sync::mpsc::Sender;
use std::thread;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags};
use rustix::io::Errno;
use rustix::process::{PidfdFlags, getpid, pidfd_open};
use shmtimer_linux::{Descriptor, PassedFds, Relayed};

use super::bell::Bell;
use super::endpoint::Endpoint;
use super::hub::{Envelope, Hub, Job};
use super::packet::{MAX_PACKET, Packet, decode};
use super::peer::{Peer, PeerId, Received, wait};
use super::requests::Outcome;
use super::{Error, Message};

const MAX_LINKS: usize = 1024;
/// How many packets of one peer are read before the next has its turn.
const BATCH: usize = 64;
/// The pause before another try at connecting, or at a call that lacked resources.
const RETRY: Duration = Duration::from_millis(100);
/// No `poll` is longer, in case the program has taken its descriptors without ringing the bell.
const LONGEST_POLL: Duration = Duration::from_secs(5);
/// How long a new connection has to say hello.
const GREETING: Duration = Duration::from_secs(2);
const HUNG_UP: PollFlags = PollFlags::HUP.union(PollFlags::RDHUP);

pub(super) struct Reactor {
    hub: Arc<Hub>,
    endpoint: Endpoint,
    links: Vec<Link>,
    last_id: PeerId,
    /// No connection is opened before this.
    next_try: Instant,
}

struct Link {
    peer: Arc<Peer>,
    phase: Phase,
}

enum Phase {
    /// Not counted yet. `_starter` is dropped with the phase, which releases `Messenger::connect`.
    Greeting { until: Instant, _starter: Option<Sender<()>> },
    /// `process` is the peer's pidfd. Its socket alone would not show its death if a forked child
    /// lived on.
    Open { process: Option<Descriptor> },
    /// Kept until its messages are handled, so that `MAX_LINKS` bounds those too.
    Ended,
}

/// What one `poll` found.
struct Events {
    incoming: bool,
    /// Whether the program has closed some link's socket.
    lost: bool,
    /// For each link: its socket's events, and whether its process has died.
    links: Vec<(PollFlags, bool)>,
}

impl Reactor {
    /// Makes a secondary's first try at connecting. `starter` is dropped once that is settled.
    pub(super) fn new(
        hub: Arc<Hub>,
        endpoint: Endpoint,
        starter: Sender<()>,
    ) -> Result<Self, Error> {
        let mut reactor =
            Self { hub, endpoint, links: Vec::new(), last_id: 0, next_try: Instant::now() };
        if !reactor.hub.is_primary {
            reactor.open(Some(starter))?;
        }
        Ok(reactor)
    }

    pub(super) fn run(mut self) {
        while !self.hub.lock().closing {
            if let Err(errno) = self.turn() {
                log::warn!(logger: Relayed, "cannot wait for messages: {errno}; trying again");
                self.hub.lock().requests.expire(Instant::now());
                thread::sleep(RETRY);
            }
        }
        for link in &mut self.links {
            link.end(&self.hub);
        }
    }

    fn turn(&mut self) -> Result<(), Errno> {
        // Read before the poll, so whatever came before a deadline is seen before it expires.
        let now = Instant::now();
        if let Err(error) = self.endpoint.restore() {
            log::debug!(logger: Relayed, "{error}");
        }
        let events = self.poll(now)?;
        for (link, (socket, died)) in self.links.iter_mut().zip(events.links) {
            if !socket.is_empty() {
                link.read(&self.hub, socket.intersects(HUNG_UP));
            } else if events.lost && !link.has_ended() && link.peer.socket().is_err() {
                link.end(&self.hub);
            }
            if (died && link.process().is_some())
                || link.greeting_deadline().is_some_and(|until| until <= now)
            {
                link.peer.hang_up();
            }
        }
        self.hub.lock().requests.expire(now);
        self.links.retain(|link| !link.has_ended() || link.peer.has_backlog());

        if (events.incoming || (self.lacks_primary() && self.next_try <= now))
            && let Err(error) = self.open(None)
        {
            log::debug!(logger: Relayed, "{error}");
            self.next_try = now + RETRY;
        }
        Ok(())
    }

    fn lacks_primary(&self) -> bool {
        !self.hub.is_primary && self.links.iter().all(Link::has_ended)
    }

    fn poll(&self, now: Instant) -> Result<Events, Errno> {
        let resting = now < self.next_try;
        let bell = self.hub.bell().ok();
        let mut fds = Vec::from_iter(bell.as_deref().and_then(Bell::watch));
        let has_bell = !fds.is_empty();
        let deadline = (self.links.iter().filter_map(Link::greeting_deadline))
            .chain(self.hub.lock().requests.next_deadline())
            .chain((resting || self.lacks_primary()).then_some(self.next_try))
            .fold(now + if has_bell { LONGEST_POLL } else { RETRY }, Instant::min);

        let mut watch = |fd| {
            fds.push(PollFd::from_borrowed_fd(fd, PollFlags::IN | PollFlags::RDHUP));
            fds.len() - 1
        };
        let listener = self.endpoint.listener().filter(|_| !resting).map(&mut watch);
        let mut lost = false;
        let links = Vec::from_iter(self.links.iter().map(|link| {
            if link.has_ended() || link.peer.is_throttled() {
                return (None, None);
            }
            let socket = link.peer.socket().inspect_err(|_| lost = true).ok();
            (socket.map(&mut watch), link.process().map(&mut watch))
        }));
        wait(
            &mut fds,
            if lost { Duration::ZERO } else { deadline.saturating_duration_since(now) },
        )?;

        let found = |index: Option<usize>| index.map_or(PollFlags::empty(), |i| fds[i].revents());
        let fired = |index| !found(index).is_empty();
        if let Some(bell) = bell.as_ref().filter(|_| has_bell && fired(Some(0))) {
            bell.silence();
            if bell.is_lost() {
                // The program is probably closing all descriptors. Let it finish.
                thread::sleep(RETRY);
            }
        }
        let links = links.into_iter().map(|(socket, process)| (found(socket), fired(process)));
        Ok(Events { incoming: fired(listener), lost, links: links.collect() })
    }

    fn open(&mut self, starter: Option<Sender<()>>) -> Result<(), Error> {
        let now = Instant::now();
        if !self.hub.is_primary {
            self.next_try = now + RETRY;
        }
        let Some(socket) = self.endpoint.open()? else { return Ok(()) };
        if self.links.len() >= MAX_LINKS {
            log::warn!(
                logger: Relayed,
                "turned a messenger away: the limit is {MAX_LINKS} connections"
            );
            return Ok(());
        }
        self.last_id += 1;
        let peer = Arc::new(Peer::new(self.last_id, socket));
        if !self.hub.is_primary {
            say_hello(&peer);
        }
        let phase = Phase::Greeting { until: now + GREETING, _starter: starter };
        self.links.push(Link { peer, phase });
        Ok(())
    }
}

impl Link {
    fn has_ended(&self) -> bool {
        matches!(self.phase, Phase::Ended)
    }

    /// The peer's pidfd, if it sent one and the program has not closed it.
    fn process(&self) -> Option<BorrowedFd<'_>> {
        let Phase::Open { process: Some(process) } = &self.phase else { return None };
        process.get().ok().map(AsFd::as_fd)
    }

    fn greeting_deadline(&self) -> Option<Instant> {
        if let Phase::Greeting { until, .. } = self.phase { Some(until) } else { None }
    }

    fn read(&mut self, hub: &Arc<Hub>, hung_up: bool) {
        let mut buffer = [0; MAX_PACKET];
        for _ in 0..BATCH {
            match self.peer.receive(&mut buffer) {
                Ok(Received::Packet(bytes, fds)) => match decode(bytes) {
                    Some(packet) => self.take(hub, packet, fds),
                    None => {
                        log::warn!(
                            logger: Relayed,
                            "dropped a packet that is malformed or of another version"
                        )
                    }
                },
                Ok(Received::Truncated) => {
                    log::warn!(
                        logger: Relayed,
                        "dropped a packet: too long, or over the limit on open files"
                    );
                }
                Ok(Received::Empty) if hung_up => return self.end(hub),
                Ok(Received::Empty) | Err(Errno::AGAIN) => return,
                // The peer closed with packets unread. This is said once, ahead of what it sent.
                Err(Errno::CONNRESET) => {}
                Err(errno) => {
                    log::warn!(logger: Relayed, "closed a messenger's connection: {errno}");
                    return self.end(hub);
                }
            }
            if self.peer.is_throttled() {
                return;
            }
        }
    }

    /// Acts on a packet. Descriptors that it has no use for are closed on return.
    fn take(&mut self, hub: &Arc<Hub>, packet: Packet<'_>, mut fds: PassedFds) {
        let record = |id, outcome| hub.lock().requests.record(id, self.peer.id, outcome);
        let greeting = self.greeting_deadline().is_some();
        match packet {
            Packet::Hello if greeting => {
                self.admit(hub, fds.take().pop().and_then(|fd| Descriptor::adopt(fd).ok()))
            }
            Packet::Hello => {}
            _ if greeting => {}
            Packet::Message { name, payload } => {
                self.deliver(hub, Message::received(name, payload, fds), None);
            }
            Packet::Request { id, name, payload } => {
                self.deliver(hub, Message::received(name, payload, fds), Some(id));
            }
            Packet::Reply { id, name, payload } => {
                record(id, Outcome::Answered(Message::received(name, payload, fds)));
            }
            Packet::Unhandled { id } => record(id, Outcome::Unhandled),
            Packet::Declined { id } => record(id, Outcome::Declined),
        }
    }

    fn admit(&mut self, hub: &Hub, process: Option<Descriptor>) {
        // Under the lock, so the hello is the first packet, and whoever has read it is counted.
        let mut state = hub.lock();
        if hub.is_primary {
            say_hello(&self.peer);
        }
        state.peers.push(Arc::clone(&self.peer));
        self.phase = Phase::Open { process };
    }

    fn deliver(&self, hub: &Arc<Hub>, message: Message, request: Option<u64>) {
        // Refusing here spares the requester a wait behind busy handlers. If its socket is full,
        // the dispatcher refuses instead, being free to wait.
        let handled = hub.lock().handlers.contains_key(message.name());
        let refuse = |id| self.peer.try_send(Packet::Unhandled { id }, &[]);
        if handled || request.is_some_and(|id| refuse(id).is_err()) {
            let envelope = Envelope { peer: Arc::clone(&self.peer), message, request };
            self.peer.add_backlog(envelope.weight());
            hub.post(Job::Handle(envelope));
        }
    }

    fn end(&mut self, hub: &Hub) {
        self.peer.hang_up();
        self.phase = Phase::Ended;
        let mut state = hub.lock();
        state.peers.retain(|peer| peer.id != self.peer.id);
        state.requests.disconnect(self.peer.id);
    }
}

fn say_hello(peer: &Peer) {
    // Without pidfds (before Linux 5.3, or filtered) the peer goes by the socket alone.
    let process = Descriptor::open(|| pidfd_open(getpid(), PidfdFlags::empty())).ok();
    let process = process.as_ref().and_then(|process| process.get().ok());
    let hello = |process: Option<_>| peer.try_send(Packet::Hello, process.as_slice());
    // Likewise when a paused peer has this user's whole allowance of descriptors in flight.
    if hello(process.map(AsFd::as_fd)).or_else(|_| hello(None)).is_err() {
        peer.hang_up();
    }
}

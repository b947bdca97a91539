//! The sending side of wake-ups.

use std::io::{self, ErrorKind};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use shmtimer_layout::format::{SUBSCRIBERS, Segment, SubscriberId};

use crate::tokens::Tokens;
use crate::wake::inbox::{Address, Network, Socket};
use crate::wake::relay;

pub struct Waker {
    socket: Mutex<Arc<Socket>>,
    /// The subscribers that could be reached in no way.
    owed: [AtomicBool; SUBSCRIBERS],
}

impl Waker {
    pub fn new() -> io::Result<Self> {
        let socket = Mutex::new(Arc::new(Socket::new()?));
        Ok(Self { socket, owed: [const { AtomicBool::new(false) }; SUBSCRIBERS] })
    }

    fn socket(&self) -> MutexGuard<'_, Arc<Socket>> {
        self.socket.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Where it can reach inboxes.
    pub fn network(&self) -> Network {
        self.socket().network
    }

    /// Makes the descriptor of a subscription readable, or else owes it that.
    pub fn wake(&self, segment: &Segment, tokens: &Tokens, id: SubscriberId) {
        let mailbox = segment.mailbox(id);
        let address = Address(mailbox.inbox.load());
        if address == Address::NONE {
            return relay::wake(mailbox);
        }
        if self.send(address, segment.salt).is_ok() {
            return;
        }
        // One that has changed its address looks at its queue next, and one that is dead never.
        let waiting = address.0 == mailbox.inbox.load()
            && segment.subscriber(id).is_some_and(|subscriber| !tokens.is_free(subscriber.index()));
        if waiting && tokens.touch_file().is_err() {
            self.owed[id.index()].store(true, SeqCst);
        }
    }

    /// Tries again to wake those whom it owes a wake-up.
    pub fn retry(&self, segment: &Segment, tokens: &Tokens) {
        for (id, owed) in SubscriberId::all().zip(&self.owed) {
            if owed.load(SeqCst) && owed.swap(false, SeqCst) {
                self.wake(segment, tokens, id);
            }
        }
    }

    fn send(&self, to: Address, salt: u32) -> io::Result<()> {
        // In another namespace, the same name could be anybody's.
        let send = |socket: &Socket| match socket.network.is(to.network()) {
            true => socket.send(to, salt),
            false => Err(ErrorKind::NetworkUnreachable.into()),
        };
        let socket = self.socket().clone();
        match send(&socket) {
            // Unread datagrams count against their sender, so other subscribers may have filled it.
            Err(error) if error.kind() == ErrorKind::WouldBlock || socket.descriptor.is_lost() => {}
            outcome => return outcome,
        }
        let fresh = Arc::new(Socket::new()?);
        let outcome = send(&fresh);
        *self.socket() = fresh;
        // A new socket has room, so it is the inbox that is full, and so readable.
        outcome.or_else(
            |error| if error.kind() == ErrorKind::WouldBlock { Ok(()) } else { Err(error) },
        )
    }
}

//! An inotify watch on the segment's file: the way to a subscriber when no other is open.
//!
//! A user has few inotify instances, so the subscriptions of one attachment share them.

use std::io;
use std::sync::{Arc, Mutex, PoisonError, Weak};

use rustix::fs::inotify::{self, CreateFlags, WatchFlags};

use crate::descriptor::Descriptor;
use crate::descriptor::path_of;
use crate::tokens::Tokens;
use crate::wake::inbox::Inbox;

/// Linux bounds the paths from one file through nested epoll instances: 500 through two of them,
/// 100 through three and 50 through four. Each subscription that shares a watch is such a path.
const MOST_SHARERS: usize = 50;

#[derive(Debug)]
pub struct Watch {
    pub descriptor: Descriptor,
    inboxes: Mutex<Vec<Weak<Inbox>>>,
}

/// An attachment's latest watch, while any of its subscriptions has it.
#[derive(Default)]
pub struct SharedWatch(Mutex<Weak<Watch>>);

impl SharedWatch {
    /// Has the watch wake `inbox` too. Making one needs `/proc`, and the right to read the file.
    pub fn join(&self, tokens: &Tokens, inbox: &Arc<Inbox>) -> io::Result<Arc<Watch>> {
        let mut shared = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let usable = |watch: &Arc<Watch>| {
            Arc::strong_count(watch) <= MOST_SHARERS && !watch.descriptor.is_lost()
        };
        let watch = match shared.upgrade().filter(usable) {
            Some(watch) => watch,
            None => Arc::new(Watch::new(tokens)?),
        };
        *shared = Arc::downgrade(&watch);
        let mut inboxes = watch.inboxes.lock().unwrap_or_else(PoisonError::into_inner);
        inboxes.retain(|inbox| inbox.strong_count() > 0);
        inboxes.push(Arc::downgrade(inbox));
        drop(inboxes);
        Ok(watch)
    }
}

impl Watch {
    fn new(tokens: &Tokens) -> io::Result<Self> {
        let open = || inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK);
        let descriptor = Descriptor::open(open)?;
        let watch = descriptor.get()?;
        tokens.with_file(|file| inotify::add_watch(watch, path_of(file), WatchFlags::ACCESS))??;
        Ok(Self { descriptor, inboxes: Mutex::default() })
    }

    /// Passes any event on to every inbox, since reading it takes it from them all.
    pub fn drain(&self) -> io::Result<()> {
        // The kernel merges equal events, so one read takes all that there are.
        if rustix::io::read(self.descriptor.get()?, &mut [0; 256]).is_ok() {
            let inboxes = self.inboxes.lock().unwrap_or_else(PoisonError::into_inner);
            inboxes.iter().filter_map(Weak::upgrade).for_each(|inbox| drop(inbox.fill()));
        }
        Ok(())
    }
}

//! The thread that runs the application's handlers and callbacks, one at a time and in order.

use std::mem;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc::Receiver;
use std::sync::{Arc, PoisonError};

use shmtimer_linux::Relayed;
use shmtimer_linux::thread::SignalMask;

use super::hub::{Envelope, Hub, Job};
use super::packet::Packet;
use super::{Incoming, PING};

pub(super) fn run(hub: &Arc<Hub>, jobs: &Receiver<Job>, signals: SignalMask) {
    // Callbacks can be posted behind the stop, and must still run.
    let until_stop = jobs.iter().take_while(|job| !matches!(job, Job::Stop));
    for job in until_stop.chain(jobs.try_iter()) {
        let outcome = catch_unwind(AssertUnwindSafe(|| match job {
            // A primary answers this itself, and may be in a program that has no handlers at all.
            Job::Handle(envelope) if envelope.message.name() == PING => handle(hub, envelope),
            Job::Handle(envelope) => signals.apply_during(|| handle(hub, envelope)),
            Job::Call(callback) => {
                hub.lock().under_way -= 1;
                signals.apply_during(|| callback(hub));
            }
            Job::Stop => {}
        }));
        if outcome.is_err() {
            log::error!(
                logger: Relayed,
                "a message handler or callback panicked; the messenger carries on"
            );
        }
    }
    // A handler may own an `Incoming`, and through it the hub. Its drop is user code: unlock first.
    let handlers = mem::take(&mut hub.lock().handlers);
    drop(handlers);
}

fn handle(hub: &Arc<Hub>, envelope: Envelope) {
    if envelope.peer.remove_backlog(envelope.weight()) {
        hub.ring();
    }
    let handler = hub.enter().map(|state| state.handlers.get(envelope.message.name()).cloned());
    match handler {
        Ok(Some(handler)) => handler.lock().unwrap_or_else(PoisonError::into_inner)(hub, envelope),
        Ok(None) => Incoming::new(hub, envelope).refuse(|id| Packet::Unhandled { id }),
        Err(_) => drop(Incoming::new(hub, envelope)),
    }
}

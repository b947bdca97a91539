//! Timers that show whether a pause holds up a list.
//!
//! One is armed on every list before a player is paused, so that it is in the skiplist that the
//! player may have locked. Each has a ticket, which must be handled before the player goes on.

use shmtimer::internal::ClientInternals;
use shmtimer::{Arm, CallbackId, Client, Deadline, Error, Lcores, Subscription};

use super::ledger::{Ledger, Mark, Ticket};
use super::players::{POLLERS, SHARERS, routes};
use super::{MS, PRIMARY};

pub struct Probes<'a> {
    ledger: &'a Ledger,
    /// The served probes have a queue of their own, since the paused player may be a subscriber.
    subscription: Subscription,
    deadline: Deadline,
    polled: Vec<u64>,
    served: Vec<u64>,
    /// For the queue that two players share, of whom at most one is paused.
    shared: Vec<u64>,
}

impl<'a> Probes<'a> {
    /// Arms those that somebody will be left to deliver when the player in `seat` is paused.
    pub fn arm(client: &Client, ledger: &'a Ledger, seat: usize) -> Self {
        let subscription = client.subscribe(client.register_callback("probe").unwrap()).unwrap();
        let [(polled, _), .., (served, shared)] = routes(client);
        let holders = &client.engine().unwrap().segment().tables.lcores;
        let deadline = Deadline::now().saturating_add(10 * MS);
        let on_every_list = |slot, callback: CallbackId| {
            let held =
                Lcores::ALL.iter().filter(|lcore| holders[usize::from(lcore.id())].get() != 0);
            let tickets = held.filter_map(|lcore| {
                let ticket = ledger.issue(deadline)?;
                let arm = Arm::at(deadline).on(lcore).callback(callback).arg(ticket);
                let mark = match client.arm_detached(slot, arm.free_on_delivery()) {
                    Ok(_) => Mark::Acknowledged,
                    Err(Error::TimersFull { .. } | Error::LcoreVacant { .. }) => Mark::Void,
                    Err(error) => panic!("{error}"),
                };
                ledger.ticket(ticket).mark(mark);
                matches!(mark, Mark::Acknowledged).then_some(ticket)
            });
            tickets.collect()
        };
        let polled = on_every_list(polled, CallbackId::DEFAULT);
        let [served, shared] = [subscription.callback(), shared].map(|callback| match seat {
            PRIMARY => Vec::new(),
            _ => on_every_list(served, callback),
        });
        Self { ledger, subscription, deadline, polled, served, shared }
    }

    /// Call once the player in `seat` is paused. A consumer that was paused after the deadline may be
    /// delivering a probe, and that one rightly waits for it.
    pub fn note_pause(&mut self, seat: usize) {
        if POLLERS.contains(&seat) && Deadline::now() >= self.deadline {
            self.polled.clear();
        } else if SHARERS.contains(&seat) && Deadline::now() >= self.deadline {
            self.shared.clear();
        }
    }

    pub fn have_fired(&self) -> bool {
        while let Some(delivery) = self.subscription.try_recv().unwrap() {
            self.ledger.receive(&self.ledger.prober, &delivery);
        }
        self.owed().next().is_none()
    }

    pub fn owed(&self) -> impl Iterator<Item = &Ticket> {
        let tickets = self.polled.iter().chain(&self.served).chain(&self.shared);
        tickets
            .map(|&number| self.ledger.ticket(number))
            .filter(|ticket| !ticket.has(Mark::Handled))
    }
}

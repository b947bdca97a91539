//! The processes that the storm strikes.

use std::path::PathBuf;
use std::time::Duration;
use std::{panic, thread};

use fastrand::Rng;
use nix::poll::{PollFd, PollFlags, poll};
use shmtimer::{Arm, CallbackId, Client, Deadline, Delivery, Error, Lcore, Lcores};
use shmtimer::{SlotId, SlotKind, StopOutcome, Timer, TimerId};
use shmtimer_layout::crash;

use super::ledger::{CELLS, Cell, Ledger, Mark, Seat, Word};
use crate::support::{HOUR, MS, Role, attach, hear, pause, serve};

/// The role of each seat. The producers come first.
pub const CAST: [Role; 10] = [
    || play(produce),
    || play(produce),
    || play(produce),
    || play(poll_every_list),
    || play(poll_every_list),
    || play(block_on_a_queue),
    || play(watch_a_descriptor),
    || play(share_by_blocking),
    || play(share_by_descriptor),
    serve,
];

/// The seats of those who poll.
pub const POLLERS: [usize; 2] = [3, 4];
/// The seats of those who share a queue.
pub const SHARERS: [usize; 2] = [7, 8];

/// The ways from a producer to a consumer.
pub fn routes(client: &Client) -> [(SlotId, CallbackId); 4] {
    let polled = client.find_or_alloc_slot("polled", SlotKind::Polled).unwrap();
    let served = client.served_slot().unwrap();
    let queue = |name| (served, client.register_callback(name).unwrap());
    [(polled, CallbackId::DEFAULT), queue("blocking"), queue("watching"), queue("shared")]
}

pub struct Player {
    pub client: Client,
    pub routes: [(SlotId, CallbackId); 4],
    pub ledger: &'static Ledger,
    pub index: usize,
    seat: &'static Seat,
    pub rng: Rng,
}

fn play(part: fn(Player)) {
    let ledger: &Ledger = Box::leak(Box::new(Ledger::map(&hear::<PathBuf>())));
    let report = panic::take_hook();
    panic::set_hook(Box::new(move |panic| {
        ledger.failed.set(1);
        report(panic);
    }));
    let (index, rng): (usize, _) = (hear(), Rng::with_seed(hear()));
    let client = attach();
    part(Player {
        routes: routes(&client),
        client,
        ledger,
        index,
        seat: &ledger.seats[index],
        rng,
    });
}

fn poll_every_list(player: Player) {
    let (slot, _) = player.routes[0];
    loop {
        player.heed_fuse();
        let receive = |expiry: &_| player.ledger.receive(player.seat, expiry);
        let fired = player.client.alt_manage(slot, Lcores::ALL, receive).unwrap();
        player.seat.in_hand.set(0);
        if fired < 8 {
            thread::sleep(MS / 4);
        }
    }
}

fn block_on_a_queue(player: Player) {
    let subscription = player.client.subscribe(player.routes[1].1).unwrap();
    loop {
        player.heed_fuse();
        player.ledger.receive(player.seat, &subscription.recv().unwrap());
        player.seat.in_hand.set(0);
    }
}

/// It waits with no time-out, so a wake-up that a death loses stalls the storm.
fn watch_a_descriptor(player: Player) {
    let subscription = player.client.subscribe(player.routes[2].1).unwrap();
    let mut readable = [PollFd::new(subscription.fd().unwrap(), PollFlags::POLLIN)];
    loop {
        poll(&mut readable, None::<u8>).unwrap();
        player.heed_fuse();
        while let Some(delivery) = subscription.try_recv().unwrap() {
            player.ledger.receive(player.seat, &delivery);
            drop(delivery);
            player.seat.in_hand.set(0);
        }
    }
}

fn share_by_blocking(mut player: Player) {
    let subscription = player.client.subscribe_shared(player.routes[3].1).unwrap();
    loop {
        player.heed_fuse();
        player.handle_or_give_back(subscription.recv().unwrap());
    }
}

fn share_by_descriptor(mut player: Player) {
    let subscription = player.client.subscribe_shared(player.routes[3].1).unwrap();
    let mut readable = [PollFd::new(subscription.fd().unwrap(), PollFlags::POLLIN)];
    loop {
        poll(&mut readable, None::<u8>).unwrap();
        player.heed_fuse();
        while let Some(delivery) = subscription.try_recv().unwrap() {
            player.handle_or_give_back(delivery);
        }
    }
}

fn produce(mut player: Player) {
    let cells = &player.ledger.cells[player.index];
    cells.iter().filter(|cell| cell.attempt.get() != 0).for_each(|cell| player.settle(cell));
    player.settle_keys();
    let mut owned = Vec::new();
    loop {
        player.heed_fuse();
        for _ in 0..player.rng.u32(..2000) {
            let index = player.rng.usize(..CELLS);
            let (cell, current) = (&cells[index], cells[index].current.get());
            // A third of the timers are left to fire, since a reset would hide a loss.
            let spared = index.is_multiple_of(3)
                && current != 0
                && !player.ledger.ticket(current).has(Mark::Handled);
            match player.rng.u8(..14) {
                10..13 => player.use_own_key(),
                13 => player.use_common_key(),
                0 => player.arm_and_forget(),
                1 | 2 => player.churn(&mut owned),
                _ if spared => {}
                3 | 4 => player.stop(cell),
                _ => player.reset(cell),
            }
        }
        thread::sleep(MS / 5);
    }
}

impl Player {
    fn heed_fuse(&self) {
        if let Some(writes) = self.seat.fuse.take().checked_sub(1) {
            crash::trap_after(writes, pause);
        }
    }

    fn handle_or_give_back(&mut self, delivery: Delivery) {
        let held = delivery.hold();
        if self.rng.u8(..4) == 0 {
            let delay = MS / 2 * self.rng.u32(..2);
            self.ledger.decline(&held, delay);
            return held.give_back(delay);
        }
        self.ledger.receive(self.seat, &held);
        held.finish();
        self.seat.in_hand.set(0);
    }

    /// An arming on a random route and list.
    fn aim(&mut self, arm: Arm) -> (SlotId, Arm) {
        let (slot, callback) = self.rng.choice(self.routes).unwrap();
        let shared = Lcore::new(self.ledger.shared_lcore.get() as u8).unwrap();
        let lcore = if self.rng.bool() { shared } else { self.client.lcore() };
        (slot, arm.callback(callback).on(lcore))
    }

    /// An arming with a ticket, due in up to 67 ms and mostly much sooner.
    pub fn draw(&mut self) -> Option<(u64, SlotId, Arm)> {
        let scale = 1 << self.rng.u32(12..=26);
        let deadline = Deadline::now().saturating_add(Duration::from_nanos(self.rng.u64(..scale)));
        let ticket = self.ledger.issue(deadline)?;
        let (slot, arm) = self.aim(Arm::at(deadline).arg(ticket));
        Some((ticket, slot, arm))
    }

    fn arm_and_forget(&mut self) {
        let Some((ticket, slot, arm)) = self.draw() else { return };
        self.ledger.ticket(ticket).mark(
            match self.client.arm_detached(slot, arm.free_on_delivery()) {
                Ok(_) => Mark::Acknowledged,
                Err(Error::TimersFull { .. }) => Mark::Void,
                Err(error) => panic!("{error}"),
            },
        );
    }

    /// Allocates and frees owned timers that never come due, for a death to leave behind.
    fn churn(&mut self, owned: &mut Vec<Timer>) {
        if owned.len() > self.rng.usize(..600) {
            let timer = owned.swap_remove(self.rng.usize(..owned.len()));
            assert_eq!(self.client.stop(timer.id()).unwrap(), StopOutcome::Cancelled);
            return;
        }
        match self.client.timer() {
            Ok(timer) => {
                let delay = HOUR + MS * self.rng.u32(..1000);
                let (slot, arm) = self.aim(Arm::after(delay));
                self.client.alt_reset(slot, timer.id(), arm).unwrap();
                owned.push(timer);
            }
            Err(Error::TimersFull { .. }) => {}
            Err(error) => panic!("{error}"),
        }
    }

    fn reset(&mut self, cell: &Cell) {
        let Some((ticket, slot, arm)) = self.draw() else { return };
        cell.attempt.set(ticket);
        self.ledger.ticket(cell.current.get()).mark(Mark::Challenged);
        match self.client.alt_reset(slot, TimerId::from_bits(cell.timer.get()), arm) {
            Ok(_) => self.note_success(cell),
            Err(Error::Running { .. }) => self.note_failure(cell),
            Err(error) => panic!("{error}"),
        }
    }

    fn stop(&self, cell: &Cell) {
        let (current, ticket) = (cell.current.get(), self.ledger.ticket(cell.current.get()));
        cell.attempt.set(current);
        ticket.mark(Mark::Challenged);
        match self.client.stop(TimerId::from_bits(cell.timer.get())).unwrap() {
            StopOutcome::Cancelled => {
                assert_ne!(current, 0, "cancelled a timer that was not armed");
                ticket.mark(Mark::Cancelled);
                cell.current.set(0);
            }
            StopOutcome::NotPending => {
                ticket.unmark(Mark::Challenged);
                cell.current.set(0);
            }
            StopOutcome::Running => ticket.unmark(Mark::Challenged),
            StopOutcome::Stale => panic!("a detached timer has vanished"),
        }
        cell.attempt.set(0);
    }

    /// Finds out whether the operation in which a predecessor died happened whole, or not at all.
    fn settle(&self, cell: &Cell) {
        let timer = self.client.timer_info(TimerId::from_bits(cell.timer.get())).unwrap().unwrap();
        let is = |ticket: &Word, deadline| {
            timer.arg == Some(ticket.get())
                && self.ledger.ticket(ticket.get()).may_be_due_at(deadline)
        };
        match timer.deadline {
            Some(deadline) if is(&cell.current, deadline) => self.note_failure(cell),
            Some(deadline) if is(&cell.attempt, deadline) => self.note_success(cell),
            Some(_) => panic!("nobody made this arming: {timer:?}"),
            None => {
                cell.current.set(0);
                cell.attempt.set(0);
            }
        }
    }

    fn note_success(&self, cell: &Cell) {
        self.ledger.ticket(cell.attempt.get()).mark(Mark::Acknowledged);
        self.ledger.ticket(cell.current.get()).mark(Mark::Replaced);
        cell.current.set(cell.attempt.get());
        cell.attempt.set(0);
    }

    fn note_failure(&self, cell: &Cell) {
        if cell.attempt.get() != cell.current.get() {
            self.ledger.ticket(cell.attempt.get()).mark(Mark::Void);
        }
        self.ledger.ticket(cell.current.get()).unmark(Mark::Challenged);
        cell.attempt.set(0);
    }
}

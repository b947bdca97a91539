//! A busy worker is stopped at random instants, and the timers of its list go on without it.

use std::collections::HashSet;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use fastrand::Rng;
use shmtimer::internal::ClientInternals;
use shmtimer::{Arm, CallbackId, Client, Deadline, Error, Expiry, Lcore, SlotId, SlotKind};
use shmtimer::{StopOutcome, Subscription, TimerArray, TimerId};
use shmtimer_layout::format::{self, Phase};

use crate::support::*;

const STOPS: usize = 60;
/// The array has this many timers for the worker to re-arm, and then its watchdog and its tick.
/// None is ever given a new argument, so the worker never has one to itself.
const SHARED: usize = 2000;
const WATCHDOG: usize = SHARED;
const TICK: usize = SHARED + 1;
const TIMEOUT: Duration = Duration::from_millis(5);
const PERIOD: Duration = Duration::from_millis(2);

#[test]
fn a_stopped_worker_holds_up_no_timer_and_no_neighbour_in_a_served_slot() {
    stop_a_worker_at_random(true);
}

#[test]
fn a_stopped_worker_holds_up_no_timer_and_no_neighbour_in_a_slot_that_another_polls() {
    stop_a_worker_at_random(false);
}

fn slot(client: &Client, served: bool) -> SlotId {
    if served {
        client.served_slot()
    } else {
        client.find_or_alloc_slot("polled", SlotKind::Polled)
    }
    .unwrap()
}

fn distant(rng: &mut Rng) -> Arm {
    Arm::after(HOUR + MS * rng.u32(..1000))
}

/// Re-arms timers, postpones its watchdog and sends one-shots numbered from 1. Told to end, it says
/// how many of those it sent.
fn work() {
    static ENDED: AtomicBool = AtomicBool::new(false);
    let (client, mut rng) = (attach(), Rng::with_seed(2));
    let (slot, first): (_, u64) = (slot(&client, hear()), hear());
    let id = |index| TimerId::from_bits(first + index as u64);
    // The neighbour frees some of them, and delivers others.
    let reset = |index, arm| match client.alt_reset(slot, id(index), arm) {
        Ok(_) | Err(Error::StaleTimer | Error::Running { .. }) => {}
        Err(error) => panic!("{error}"),
    };
    (0..SHARED).for_each(|index| reset(index, distant(&mut rng)));
    let first_tick = client.alt_reset(slot, id(TICK), Arm::periodic(PERIOD)).unwrap();
    say(format_args!("{}\n{}", client.lcore().id(), first_tick.as_nanos()));
    thread::spawn(|| ENDED.store(hear(), Relaxed));

    let mut sent = 0;
    while !ENDED.load(Relaxed) {
        reset(WATCHDOG, Arm::at(Deadline::now().saturating_add(TIMEOUT)));
        (0..32).for_each(|_| reset(rng.usize(..SHARED), distant(&mut rng)));
        let one_shot = Arm::after(MS * rng.u32(..10)).arg(sent + 1).free_on_delivery();
        match client.arm_detached(slot, one_shot) {
            Ok(_) => sent += 1,
            Err(Error::TimersFull { .. }) => {}
            Err(error) => panic!("{error}"),
        }
    }
    say(sent);
}

fn stop_a_worker_at_random(served: bool) {
    let scene = Scene::new();
    let (_primary, client) = (scene.primary(), scene.attach());
    let (slot, timers) = (slot(&client, served), client.timer_array(TICK + 1).unwrap());
    let mut worker = scene.spawn(work);
    worker.tell(format_args!("{served}\n{}", timers.id(0).to_bits()));
    let mut neighbour = Neighbour {
        client: &client,
        slot,
        lcore: Lcore::new(worker.hear()).unwrap(),
        next_tick: Deadline::from_nanos(worker.hear()),
        subscription: served.then(|| client.subscribe(CallbackId::DEFAULT).unwrap()),
        timers: &timers,
        fired: HashSet::new(),
        one_shots: HashSet::new(),
        freed: HashSet::new(),
        rng: Rng::with_seed(1),
    };

    let mut inside_a_lock = 0;
    for _ in 0..STOPS {
        let deadline = neighbour.stop(&mut worker);
        let stopped_at = Deadline::now();
        inside_a_lock += usize::from(holds_a_lock(&client, &worker));
        neighbour.receive_until("the watchdog fires", |n| n.fired.contains(&(WATCHDOG, deadline)));
        let later = stopped_at.saturating_add(2 * PERIOD);
        neighbour.receive_until("the tick goes on", |n| n.next_tick > later);
        neighbour.use_timers();
        worker.resume();
    }
    assert!(inside_a_lock > 0, "no stop fell inside a lock, so this shows nothing");

    worker.tell(true);
    let sent: u64 = worker.hear();
    worker.finish();
    neighbour.receive_until("every one-shot is there", |n| n.one_shots.len() as u64 >= sent);
    assert_eq!(neighbour.one_shots, (1..=sent).collect());
    for index in 0..SHARED {
        assert_eq!(client.pending(timers.id(index)).unwrap(), !neighbour.freed.contains(&index));
    }
    assert_eq!(recoveries(&client), 0);
    assert_sound(&client);
    drop(neighbour);
    drop(timers);
    eventually("every record is free", || Census::of(&client).timers == 0);
}

/// The process that receives the expiries of the worker's list, and uses its timers.
struct Neighbour<'a> {
    client: &'a Client,
    slot: SlotId,
    lcore: Lcore,
    /// If the slot is served.
    subscription: Option<Subscription>,
    timers: &'a TimerArray,
    next_tick: Deadline,
    /// The index and deadline of each one-shot expiry in the array.
    fired: HashSet<(usize, Deadline)>,
    /// The numbers of the worker's other one-shots that have come.
    one_shots: HashSet<u64>,
    freed: HashSet<usize>,
    rng: Rng,
}

impl Neighbour<'_> {
    fn note(&mut self, expiry: &Expiry) {
        assert!(Deadline::now() >= expiry.deadline(), "early: {expiry:?}");
        assert!(!expiry.is_redelivered(), "marked, though nobody died: {expiry:?}");
        let is_new = match self.timers.index_of(expiry.timer()) {
            Some(TICK) => {
                assert_eq!(expiry.deadline(), self.next_tick, "a tick was lost or doubled");
                let ticks = 1 + expiry.missed() as u32;
                self.next_tick = self.next_tick.saturating_add(PERIOD * ticks);
                true
            }
            Some(index) => self.fired.insert((index, expiry.deadline())),
            None => self.one_shots.insert(expiry.arg()),
        };
        assert!(is_new, "doubled: {expiry:?}");
    }

    #[track_caller]
    fn receive_until(&mut self, what: &str, condition: impl Fn(&Self) -> bool) {
        let (client, give_up) = (self.client, Deadline::now().saturating_add(PATIENCE));
        while !condition(self) {
            assert!(Deadline::now() < give_up, "gave up waiting until {what}");
            if let Some(subscription) = &self.subscription {
                let expiry = subscription.recv_timeout(MS).unwrap().map(|delivery| *delivery);
                expiry.inspect(|expiry| self.note(expiry));
            } else if client.sleep(self.slot, self.lcore, MS).unwrap() {
                client.alt_manage(self.slot, self.lcore, |expiry| self.note(expiry)).unwrap();
            }
        }
    }

    /// Stops the worker at a random instant once it has got going, and returns its watchdog's deadline.
    fn stop(&mut self, worker: &mut Child) -> Deadline {
        let (start, watchdog) = (Deadline::now(), self.timers.id(WATCHDOG));
        loop {
            let instant = Deadline::now().saturating_add(MS / 1000 * self.rng.u32(..3000));
            self.receive_until("it is time", |_| Deadline::now() >= instant);
            // Or the stop would follow on the heels of a poll, which has the worker stand back.
            thread::sleep(MS / 1000 * self.rng.u32(..500));
            worker.pause();
            if !self.is_workers_own(watchdog)
                && let Some(deadline) = self.client.deadline(watchdog).unwrap()
                && deadline > start.saturating_add(TIMEOUT)
            {
                return deadline;
            }
            worker.resume();
            assert!(Deadline::now() < start.saturating_add(PATIENCE), "the worker hangs");
        }
    }

    /// An arm for a time that a poll has passed already has the timer to itself for a moment.
    fn is_workers_own(&self, timer: TimerId) -> bool {
        let state = self.client.engine().unwrap().state(format::TimerId(timer.to_bits()));
        self.subscription.is_none() && state.unwrap().is(Phase::Arming)
    }

    /// Has one of the worker's timers fire, cancels it and frees it: if possible, the one that the
    /// worker was moving.
    fn use_timers(&mut self) {
        let list = format::SlotId(self.slot.to_bits()).list(self.lcore.id().into());
        let record = self.client.engine().unwrap().segment().list(list).intent.timer();
        let moved = record.map(|record| record.wrapping_sub(self.timers.id(0).to_bits() as u32));
        let others = std::iter::repeat_with(|| self.rng.usize(..SHARED));
        let mut candidates = moved.map(|index| index as usize).into_iter().chain(others);
        let index = candidates.find(|&index| index < SHARED && self.freed.insert(index)).unwrap();

        let (client, slot, lcore, timer) =
            (self.client, self.slot, self.lcore, self.timers.id(index));
        let reset = |arm: Arm| client.alt_reset(slot, timer, arm.on(lcore)).unwrap();
        assert_eq!(client.stop(timer).unwrap(), StopOutcome::Cancelled);
        let deadline = reset(Arm::after(MS));
        self.receive_until("the neighbour's arming fires", |n| {
            n.fired.contains(&(index, deadline))
        });
        reset(distant(&mut self.rng));
        assert_eq!(client.free_timer(timer).unwrap(), StopOutcome::Cancelled);
    }
}

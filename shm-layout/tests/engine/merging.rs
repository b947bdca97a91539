//! One poll of several lists whose deadlines interleave.

use std::cell::RefCell;
use std::num::NonZeroU64;
use std::rc::Rc;

use shmtimer_layout::format::*;
use shmtimer_layout::{Arming, Expiry, Found, Limits, Policy, Poster, Schedule, crash};

use crate::common::Take;
use crate::crashes::VICTIM;
use crate::world::{Process, TestHost, World, assert_sound, furnish, one_shot};

const ALL: Limits = Limits { now: 1000, count: !0, patient: false };

thread_local!(static MEANWHILE: RefCell<Option<Box<dyn FnOnce()>>> = const { RefCell::new(None) });

struct Poller<'p, 'w> {
    process: &'p Process<'w>,
    poster: Poster<'p, 'w, TestHost<'w>>,
}

impl<'p, 'w> Poller<'p, 'w> {
    fn new(process: &'p Process<'w>) -> Self {
        Self { process, poster: Poster::new(process) }
    }

    /// In a served slot it also receives.
    fn poll(&mut self, slot: SlotId, limits: Limits, mut each: impl FnMut(&Expiry)) {
        if slot.kind() != SlotKind::Served {
            self.process.poll(slot, !0, limits, each).unwrap();
            return;
        }
        self.poster.retry(!0).unwrap();
        self.poster.poll(slot, !0, limits).unwrap();
        while let Ok(Some(delivery)) = self.process.take(CallbackId::DEFAULT, || limits.now) {
            each(delivery.expiry());
        }
    }
}

#[test]
fn any_number_of_lists_is_merged_in_order_however_far_apart_the_deadlines_are() {
    let mut rng = fastrand::Rng::with_seed(1);
    for (lists, bits) in [(1, 64), (2, 8), (3, 64), (16, 20), (17, 60), (LCORES, 10), (LCORES, 64)]
    {
        let world = World::new(2000);
        let process = world.join(1);
        for (slot, count) in furnish(&process).into_iter().flat_map(|slot| [(slot, 7), (slot, !0)])
        {
            let mut deadlines: Vec<_> =
                (0..500).map(|_| rng.u64(..LATEST_NOW) >> (64 - bits)).collect();
            for &deadline in &deadlines {
                let lcore = rng.usize(..lists);
                process.arm_new(&Arming { lcore, ..one_shot(slot, deadline) }).unwrap();
            }
            let (limits, mut fired) = (Limits { now: LATEST_NOW, count, ..ALL }, Vec::new());
            for _ in 0..deadlines.len().div_ceil(count) {
                Poller::new(&process).poll(slot, limits, |expiry| fired.push(expiry.deadline));
            }
            deadlines.sort_unstable();
            assert_eq!(fired, deadlines, "{lists} lists, {bits} bits, {count} at a time");
        }
        assert_sound(&process);
    }
}

#[test]
fn each_list_and_callback_id_counts_its_own_expiries_and_their_lateness() {
    let world = World::new(3000);
    let process = world.join(1);
    let slot = furnish(&process)[0];
    (2..20).for_each(|id| _ = process.registry().register_callback(&id.to_string()).unwrap());
    let (mut rng, now) = (fastrand::Rng::with_seed(1), 1 << 40);
    let arm = |_| {
        let deadline = now - (rng.u64(..now) >> rng.u32(..40));
        let (lcore, callback) = (rng.usize(..5), CallbackId(rng.u16(..20)));
        let arming = Arming { lcore, callback, ..one_shot(slot, deadline) };
        process.arm_new(&arming).map(|_| arming).unwrap()
    };
    let armings: Vec<_> = (0..3000).map(arm).collect();
    Poller::new(&process).poll(slot, Limits { now, ..ALL }, |_| {});

    let expect = |histogram: &Lateness, is_its: &dyn Fn(&&Arming) -> bool| {
        let late = || armings.iter().filter(is_its).map(|arming| now - arming.deadline);
        assert_eq!(histogram.sum.get(), late().sum());
        for (bucket, count) in histogram.buckets.iter().enumerate() {
            let expected = late().filter(|&late| Lateness::bucket(late) == bucket).count();
            assert_eq!(count.get(), expected as u64, "bucket {bucket}");
        }
    };
    let segment = process.segment();
    (0..5).for_each(|n| expect(&segment.list(slot.list(n)).lateness, &|arming| arming.lcore == n));
    for id in (0..20).map(CallbackId) {
        expect(&segment.callback(id).lateness, &|arming| arming.callback == id);
    }
}

/// The poller is stopped at each access in turn. Another process tries to cancel one timer,
/// and polls until it has got round the first. That then goes on, or is killed.
#[test]
fn a_pause_or_a_death_at_any_access_of_a_merge_delays_one_timer_and_loses_none() {
    let world = &*Box::leak(Box::new(World::new(16)));
    let [other, victim] = [2, VICTIM].map(|pid| &*Box::leak(Box::new(world.join(pid))));
    let ticks = Schedule { period: NonZeroU64::new(10_000).unwrap(), policy: Policy::Skip };
    for slot in furnish(other) {
        let arm = |n: u64| {
            let (lcore, schedule) = (n as usize % 2, (n % 4 == 1).then_some(ticks));
            let arming = Arming { lcore, schedule, arg: n, ..one_shot(slot, 100 + n) };
            let id = other.arm_new(&Arming { deadline: 50, ..arming }).unwrap();
            // The one-shots are postponed, and so are moved before they are taken.
            other.arm(id, &arming).map(|()| id).unwrap()
        };
        let ids: [_; 8] = std::array::from_fn(|n| arm(n as u64));
        let (start, words) = (world.snapshot(), world.words_in_use());
        for (accesses, killed) in (0..).flat_map(|n| [(n, false), (n, true)]) {
            let (seen, poller) =
                (Rc::new(RefCell::new(Vec::new())), RefCell::new(Poller::new(other)));
            let note =
                |seen: &RefCell<Vec<_>>, e: &Expiry| seen.borrow_mut().push((e.arg, e.attempt));
            let drain = Rc::new(move |seen: &RefCell<Vec<_>>| {
                for _ in 0..3 {
                    world.clock.set(world.clock.get() + 11_000_000);
                    poller.borrow_mut().poll(slot, ALL, |expiry| note(seen, expiry));
                }
            });
            let (during, drain_during) = (seen.clone(), drain.clone());
            MEANWHILE.set(Some(Box::new(move || {
                if other.cancel(ids[6], None) == Ok(Found::Cancelled) {
                    during.borrow_mut().push((6, 1));
                }
                drain_during(&during);
                let queue = &other.segment().callback(CallbackId::DEFAULT).queue;
                let has_queue = queue.head.lock.holder().or(queue.tail.lock.holder()).is_some();
                assert!(has_queue || during.borrow().len() >= 7, "{accesses}: {during:?}");
                if killed {
                    crash::die();
                }
            })));
            crash::trap_after_accesses(accesses, || MEANWHILE.take().unwrap()());
            crash::unless_killed(|| Poller::new(victim).poll(slot, ALL, |e| note(&seen, e)));
            let finished_first = MEANWHILE.take().is_some();
            if killed {
                world.kill(VICTIM);
                other.recovery().reclaim();
            }
            drain(&seen);
            assert_sound(other);
            for n in 0..8 {
                let its: Vec<_> = seen.borrow().iter().filter(|e| e.0 == n).map(|e| e.1).collect();
                let fine = its == [1] || killed && matches!(its[..], [2] | [1, 2]);
                assert!(fine, "after {accesses} accesses, killed: {killed}, {n} came as {its:?}");
            }
            world.restore_only(&start, &words);
            if finished_first {
                assert!(accesses > 300);
                break;
            }
        }
        ids.into_iter().for_each(|id| _ = other.free(id).unwrap());
    }
}

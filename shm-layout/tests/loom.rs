//! The interleavings of the real code, up to a number of preemptions
//! and of runs, which `LOOM_MAX_PREEMPTIONS` and `LOOM_MAX_PERMUTATIONS` can raise.
//!
//! `RUSTFLAGS="--cfg loom" cargo test --release -p shmtimer-layout --test loom`

#![cfg(loom)]

mod common;

use std::num::NonZeroU64;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::SeqCst};

use common::Take;
use loom::thread;
use shmtimer_layout::format::*;
use shmtimer_layout::sync::U32;
use shmtimer_layout::*;

const CALLBACK: CallbackId = CallbackId::DEFAULT;
const LIMITS: Limits = Limits { now: 100, count: !0, patient: true };

/// Every process lives, and wake-ups are counted.
#[derive(Default)]
struct Kernel {
    tokens: AtomicU32,
    wakes: AtomicU32,
    clock: AtomicU64,
}

struct LoomHost(Arc<Kernel>);

impl Host for LoomHost {
    type Wait = ();

    fn thread(&self) -> u32 {
        1
    }

    fn take_token(&self, entry: usize) -> bool {
        self.0.tokens.fetch_or(1 << entry, SeqCst) & 1 << entry == 0
    }

    fn return_token(&self, _: usize) {}

    fn token_is_held(&self, _: usize) -> bool {
        true
    }

    fn wait(&self, (): &mut ()) -> bool {
        thread::yield_now();
        true
    }

    /// Every stall seems long, so that nobody but a patient waiter waits.
    fn now(&self) -> u64 {
        self.0.clock.fetch_add(20_000_000, SeqCst)
    }

    fn wake(&self, _: &U32, _: u32) {
        self.0.wakes.fetch_add(1, SeqCst);
    }

    fn wake_subscriber(&self, _: SubscriberId, _: &U32, _: Waiters) {
        self.0.wakes.fetch_add(1, SeqCst);
    }
}

type Process = Engine<'static, LoomHost>;

/// It gets two processes and slot 0, with lists 0 and 1 started.
type Test = fn(&'static Process, &'static Process, SlotId);

fn explore(kind: SlotKind, test: Test) {
    explore_with_preemptions(2, kind, test);
}

/// For a race that passes over the loose set, where a second preemption takes many minutes.
fn explore_briefly(kind: SlotKind, test: Test) {
    explore_with_preemptions(1, kind, test);
}

fn explore_with_preemptions(most: usize, kind: SlotKind, test: Test) {
    let mut builder = loom::model::Builder::new();
    (builder.preemption_bound, builder.max_branches) =
        (builder.preemption_bound.or(Some(most)), 100_000);
    // Races with an evacuation have too many stale reads to try them all, unless asked.
    (builder.max_permutations, builder.checkpoint_interval) =
        (builder.max_permutations.or((most == 1).then_some(1000)), 1000);
    builder.check(move || {
        let run = move || {
            let mut storage = Storage::zeroed(Geometry::new(3).unwrap());
            let mut segment = storage.segment();
            segment.lay_out(1, 1 << 16, kind);
            let (kernel, slot) = (Arc::<Kernel>::default(), segment.tables.slots[0].id().unwrap());
            let mut join = |pid| {
                &*Box::leak(Box::new(
                    Engine::join(storage.segment(), LoomHost(kernel.clone()), pid, "").unwrap(),
                ))
            };
            let (a, b) = (join(1), join(2));
            for lcore in 0..2 {
                a.free(a.arm_new(&arming(slot, lcore, LATEST)).unwrap()).unwrap();
            }
            test(a, b, slot);
            assert_eq!(a.recovery().check(), Ok(Vec::new()));
        };
        spawn(run).join().unwrap();
    });
}

fn spawn<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> thread::JoinHandle<T> {
    thread::Builder::new().stack_size(1 << 17).spawn(work).unwrap()
}

fn arming(slot: SlotId, lcore: usize, deadline: u64) -> Arming {
    let (schedule, arg) = (None, deadline);
    Arming { slot, lcore, deadline, schedule, callback: CALLBACK, arg, free_on_delivery: false }
}

/// Polls slot 0 either way, and returns the arguments delivered.
fn deliver(process: &Process, slot: SlotId, now: u64) -> Vec<u64> {
    let (mut args, limits) = (Vec::new(), Limits { now, ..LIMITS });
    if slot.kind() != SlotKind::Served {
        process.poll(slot, !0, limits, |expiry| args.push(expiry.arg)).unwrap();
        return args;
    }
    post_at(process, slot, now);
    while let Some(delivery) = process.take(CALLBACK, || now).unwrap() {
        args.push(delivery.expiry().arg);
    }
    args
}

/// Locks list 0 for a process that has been paused for a long time.
fn stall(process: &Process, slot: SlotId) -> &'static Lock {
    let lock = &process.segment().list(slot.list(0)).lock;
    assert!(lock.take(Holder::NOBODY, process.me()));
    lock.mark_stalled(lock.word(), process.host().now());
    lock
}

#[test]
fn the_lock_keeps_two_arms_on_one_list_apart() {
    explore(SlotKind::Polled, |a, b, slot| {
        let other = spawn(move || b.arm_new(&arming(slot, 0, 7)).unwrap());
        let mine = a.arm_new(&arming(slot, 0, 5)).unwrap();
        assert_ne!(mine, other.join().unwrap());
        assert_eq!(deliver(a, slot, 100), [5, 7]);
    });
}

#[test]
fn two_arms_of_one_idle_timer_on_different_lists_leave_one_arming() {
    explore(SlotKind::Polled, |a, b, slot| {
        let id = a.allocate(false).unwrap();
        let other = spawn(move || b.arm(id, &arming(slot, 1, 7)).unwrap());
        a.arm(id, &arming(slot, 0, 5)).unwrap();
        other.join().unwrap();
        assert_eq!(deliver(a, slot, 100).len(), 1);
    });
}

#[test]
fn an_arming_is_either_cancelled_or_delivered() {
    for kind in [SlotKind::Polled, SlotKind::Served] {
        explore_briefly(kind, |a, b, slot| {
            let id = a.arm_new(&arming(slot, 0, 5)).unwrap();
            let other = spawn(move || b.cancel(id, None).unwrap());
            let delivered = deliver(a, slot, 100).len();
            let cancelled = other.join().unwrap() == Found::Cancelled;
            assert_eq!(delivered + usize::from(cancelled), 1);
        });
    }
}

#[test]
fn an_arming_deep_in_a_poll_is_either_cancelled_or_delivered() {
    explore(SlotKind::Polled, |a, b, slot| {
        let ids = [5, 6, 200].map(|deadline| a.arm_new(&arming(slot, 0, deadline)).unwrap());
        // A block so small is never sorted, so its order is written here.
        let head = &a.segment().list(slot.list(0)).head;
        (0..3).for_each(|position| head.order[position].set(position as u8));
        head.sorted.set(0b111);
        let other = spawn(move || b.cancel(ids[1], None).unwrap());
        let delivered = deliver(a, slot, 100).len();
        assert_eq!(delivered + usize::from(other.join().unwrap() == Found::Cancelled), 2);
    });
}

#[test]
fn an_evacuated_timer_is_either_cancelled_or_delivered() {
    for kind in [SlotKind::Polled, SlotKind::Served] {
        explore_briefly(kind, |a, b, slot| {
            let id = a.arm_new(&arming(slot, 0, 5)).unwrap();
            let lock = stall(b, slot);
            let other = spawn(move || b.cancel(id, None).unwrap());
            let delivered = deliver(a, slot, 100).len();
            assert_eq!(delivered + usize::from(other.join().unwrap() == Found::Cancelled), 1);
            lock.release();
            assert_eq!(deliver(a, slot, 200), []);
        });
    }
}

#[test]
fn an_evacuation_and_a_poll_of_the_resumed_list_deliver_a_timer_once() {
    explore_briefly(SlotKind::Polled, |a, b, slot| {
        a.arm_new(&arming(slot, 0, 5)).unwrap();
        let lock = stall(b, slot);
        let other = spawn(move || {
            lock.release();
            deliver(b, slot, 100)
        });
        let first = deliver(a, slot, 100);
        assert_eq!([first, other.join().unwrap(), deliver(a, slot, 200)].concat(), [5]);
    });
}

#[test]
fn a_pass_over_the_loose_set_does_not_lose_an_arm_that_adds_to_it() {
    explore_briefly(SlotKind::Polled, |a, b, slot| {
        let (id, lock) = (a.arm_new(&arming(slot, 0, 500)).unwrap(), stall(b, slot));
        a.cancel(id, None).unwrap();
        let other = spawn(move || b.arm(id, &arming(slot, 0, 5)).unwrap());
        lock.release();
        a.lists().tidy();
        other.join().unwrap();
        assert_eq!(deliver(a, slot, 100), [5]);
    });
}

#[test]
fn a_row_and_a_single_timer_never_share_a_record() {
    explore(SlotKind::Polled, |a, b, slot| {
        let other = spawn(move || b.arm_new_at(2, false, &arming(slot, 0, 5)).unwrap());
        let row =
            a.allocate_row(2).unwrap().map_or(0..0, |first| first.0 as u32..first.0 as u32 + 2);
        assert!(!row.contains(&(other.join().unwrap().0 as u32)));
        assert_eq!(a.segment().free_records.count(), row.len() + 1);
    });
}

#[test]
fn a_reset_that_races_a_delivery_is_refused_or_fires_later() {
    for kind in [SlotKind::Polled, SlotKind::Served] {
        explore_briefly(kind, |a, b, slot| {
            let id = a.arm_new(&arming(slot, 0, 5)).unwrap();
            let other = spawn(move || b.arm(id, &arming(slot, 1, 150)));
            let first = deliver(a, slot, 100);
            match (other.join().unwrap(), &first[..], &deliver(a, slot, 200)[..]) {
                (Ok(()), [] | [5], [150]) | (Err(Fault::Running(_)), [5], []) => {}
                outcome => panic!("{outcome:?}"),
            }
        });
    }
}

#[test]
fn a_periodic_timer_freed_during_its_delivery_is_released_once() {
    for kind in [SlotKind::Polled, SlotKind::Served] {
        explore_briefly(kind, |a, b, slot| {
            let schedule =
                Some(Schedule { period: NonZeroU64::new(1000).unwrap(), policy: Policy::Skip });
            let id = a.arm_new(&Arming { schedule, ..arming(slot, 0, 5) }).unwrap();
            let other = spawn(move || b.free(id).unwrap());
            deliver(a, slot, 100);
            other.join().unwrap();
            a.lists().tidy();
            assert_eq!((deliver(a, slot, 9000), a.segment().free_records.count()), (vec![], 0));
        });
    }
}

#[test]
fn a_sleeper_sees_an_earlier_arm_or_is_woken_by_it() {
    // List 2 has never been used, so the sleeper does not yet watch it.
    fn race<const LCORE: usize>(a: &'static Process, b: &'static Process, slot: SlotId) {
        let other = spawn(move || b.arm_new(&arming(slot, LCORE, 5000)).unwrap());
        let rings = a.lists().listen(a.lists().bell(slot));
        let until = a.lists().set_alarms(&[(slot, !0)], 0, 90_000);
        other.join().unwrap();
        let woken = a.lists().bell(slot).rings.load() != rings && a.host().0.wakes.load(SeqCst) > 0;
        assert!(until == 5000 || woken);
    }
    explore(SlotKind::Polled, race::<0>);
    explore(SlotKind::Polled, race::<2>);
    explore(SlotKind::Polled, |a, b, slot| {
        let lock = stall(b, slot);
        race::<0>(a, b, slot);
        lock.release();
    });
}

#[test]
fn a_subscriber_sees_a_post_or_is_woken_by_it() {
    explore(SlotKind::Served, |a, b, slot| {
        a.queues().subscribe(CALLBACK).unwrap();
        a.arm_new(&arming(slot, 0, 5)).unwrap();
        let other = spawn(move || post(b, slot));
        let asleep =
            a.queues().await_post(CALLBACK, SubscriberId::exclusive(CALLBACK), Waiters::THREAD);
        other.join().unwrap();
        assert!(
            asleep.is_none_or(
                |(word, value)| word.load() != value && a.host().0.wakes.load(SeqCst) > 0
            )
        );
    });
}

#[test]
fn an_arm_and_the_freeing_of_its_slot_do_not_both_succeed() {
    explore(SlotKind::Polled, |a, b, _| {
        let slot =
            a.registry().allocate_slot("", SlotKind::Polled, AdapterSettings::default()).unwrap();
        let other = spawn(move || b.arm_new(&arming(slot, 0, 5)).is_ok());
        assert_ne!(a.registry().free_slot(slot).is_ok(), other.join().unwrap());
    });
}

#[test]
fn one_thread_arms_an_event_timer_while_another_cancels_it() {
    explore(SlotKind::Served, |a, b, slot| {
        let cell = &*Box::leak(Box::<EventCell>::default());
        let other = spawn(move || {
            // Without the lock, the published phase alone must vouch for the timer.
            assert!(cell.phase() != EventPhase::Armed || b.event_is_armed(cell.timer()));
            b.burst(slot, 0).cancel_event(cell).unwrap()
        });
        assert_eq!(a.burst(slot, 0).arm_event(cell, Ok(arming(slot, 0, 5)), 1), Ok(None));
        match (other.join().unwrap(), cell.phase(), &deliver(a, slot, 100)[..]) {
            (None, EventPhase::Cancelled, [])
            | (Some(EventRefusal::NotArmed), EventPhase::Armed, [5]) => {}
            outcome => panic!("{outcome:?}"),
        }
    });
}

fn post(process: &Process, slot: SlotId) {
    post_at(process, slot, LIMITS.now);
}

fn post_at(process: &Process, slot: SlotId, now: u64) {
    let mut poster = Poster::new(process);
    poster.poll(slot, !0, Limits { now, ..LIMITS }).unwrap();
    while poster.is_held_up() {
        thread::yield_now();
        poster.retry(1).unwrap();
    }
}

/// Adds the chunks for keys, so that a race is about the keys alone.
fn prepare_keys(process: &Process, slot: SlotId) {
    process.keys().arm(b"other", &arming(slot, 0, LATEST), false).unwrap();
    process.keys().cancel(CALLBACK, b"other").unwrap();
}

#[test]
fn of_two_that_add_a_key_if_absent_exactly_one_does() {
    explore_briefly(SlotKind::Polled, |a, b, slot| {
        prepare_keys(a, slot);
        let other = spawn(move || b.keys().arm(b"key", &arming(slot, 1, 7), true).unwrap());
        let mine = a.keys().arm(b"key", &arming(slot, 0, 5), true).unwrap();
        match (mine, other.join().unwrap(), &deliver(a, slot, 100)[..]) {
            (Keyed::Armed(id), Keyed::Present(same), [5])
            | (Keyed::Present(same), Keyed::Armed(id), [7]) => assert_eq!(id, same),
            outcome => panic!("{outcome:?}"),
        }
    });
}

#[test]
fn a_key_that_is_armed_during_its_delivery_is_always_found_and_fires_once_more() {
    explore_briefly(SlotKind::Served, |a, b, slot| {
        a.keys().arm(b"key", &arming(slot, 0, 5), false).unwrap();
        post(a, slot);
        let delivery = a.take(CALLBACK, || 100).unwrap().unwrap();
        let other = spawn(move || b.keys().arm(b"key", &arming(slot, 1, 150), false).unwrap());
        assert!(a.keys().find(CALLBACK, b"key").unwrap().is_some());
        drop(delivery);
        other.join().unwrap();
        assert_eq!(deliver(a, slot, 200), [150]);
    });
}

#[test]
fn a_shared_subscriber_sees_a_post_or_is_woken_by_it() {
    explore(SlotKind::Served, |a, b, slot| {
        let id = a.queues().subscribe_shared(CALLBACK).unwrap();
        a.arm_new(&arming(slot, 0, 5)).unwrap();
        let other = spawn(move || post(b, slot));
        let asleep = a.queues().await_post(CALLBACK, id, Waiters::THREAD);
        other.join().unwrap();
        assert!(
            asleep.is_none_or(
                |(word, value)| word.load() != value && a.host().0.wakes.load(SeqCst) > 0
            )
        );
    });
}

#[test]
fn a_shared_and_an_exclusive_subscription_do_not_both_begin() {
    explore(SlotKind::Served, |a, b, _| {
        let other = spawn(move || b.queues().subscribe_shared(CALLBACK).is_ok());
        let mine = a.queues().subscribe(CALLBACK).is_ok();
        assert!(!(other.join().unwrap() && mine));
    });
}

#[test]
fn two_shared_subscribers_take_each_expiry_once() {
    explore_briefly(SlotKind::Served, |a, b, slot| {
        [a, b].iter().for_each(|each| _ = each.queues().subscribe_shared(CALLBACK).unwrap());
        [5, 6].iter().for_each(|&deadline| _ = a.arm_new(&arming(slot, 0, deadline)).unwrap());
        post(a, slot);
        let take =
            |by: &Process| by.take(CALLBACK, || 100).unwrap().map(|taken| taken.expiry().arg);
        let other = spawn(move || take(b));
        let mut args =
            Vec::from_iter([take(a), other.join().unwrap(), take(a)].into_iter().flatten());
        args.sort_unstable();
        assert_eq!(args, [5, 6]);
    });
}

#[test]
fn an_expiry_that_is_given_back_is_either_cancelled_or_comes_again() {
    fn race<const DELAYED: bool>(a: &'static Process, b: &'static Process, slot: SlotId) {
        let id = a.arm_new(&arming(slot, 0, 5)).unwrap();
        post(a, slot);
        let delivery = a.take(CALLBACK, || 100).unwrap().unwrap();
        let other = spawn(move || b.cancel(id, None).unwrap());
        if DELAYED {
            a.give_back_until(delivery.receipt(), 150)
        } else {
            a.give_back(delivery.receipt())
        }
        drop(delivery);
        let cancelled = other.join().unwrap() == Found::Cancelled;
        assert_eq!(deliver(a, slot, 200).len() + usize::from(cancelled), 1);
    }
    explore_briefly(SlotKind::Served, race::<false>);
    explore_briefly(SlotKind::Served, race::<true>);
}

#[test]
fn a_timer_in_what_growth_has_added_is_delivered_by_a_process_that_was_behind() {
    for kind in [SlotKind::Polled, SlotKind::Served] {
        explore_briefly(kind, |a, b, slot| {
            let other = spawn(move || {
                assert!(b.segment().enter_chunks(0..1, 1));
                b.segment().publish_capacity(5);
                assert_eq!(b.arm_new_at(4, false, &arming(slot, 0, 5)).unwrap().0 as u32, 4);
            });
            let first = deliver(a, slot, 100);
            other.join().unwrap();
            assert_eq!([first, deliver(a, slot, 100)].concat(), [5]);
        });
    }
}

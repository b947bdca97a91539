//! Kills calls of the release with format version 2 at each write, and prints what they leave.
//!
//! `scripts/check-upgrade --write-fixtures` builds this inside that release's `shm-layout`, so it is
//! written against the release and never against today's code. It prints these lines:
//!
//! | Line | Says |
//! |---|---|
//! | `# NAME` | A scene begins. |
//! | `+ INDEX:VALUE …` | After the next death, these words of the file are different, in hexadecimal. |
//! | `= CENSUS` | This is what the release's own recovery makes of it, here and until the next census. |

#![allow(dead_code, missing_docs)]

#[path = "../tests/engine/world.rs"]
mod world;

use std::collections::BTreeMap;
use std::fmt::Write;

use shmtimer_layout::crash::die_after;
use shmtimer_layout::format::*;
use shmtimer_layout::{AdapterSettings, Arming, Delivery, Limits, Policy, Poster, Schedule};
use world::{Process, TestHost, World, assert_sound, furnish};

const JOBS: CallbackId = CallbackId(1);
const KEY: &[u8] = b"a key of more than one word";
const END: u64 = 1 << 63;

/// A grown segment with two expiries queued against the order of their deadlines.
struct Stage<'w> {
    world: &'w World,
    victim: Process<'w>,
    other: Process<'w>,
    plain: SlotId,
    served: SlotId,
}

impl<'w> Stage<'w> {
    fn new(world: &'w World) -> Self {
        world.storage.grow(1000);
        let (other, victim) = (world.join(1), world.join(2));
        let [plain, served] = furnish(&other);
        let stage = Self { world, victim, other, plain, served };
        // A world cannot be restored to before it had its chunks for keys.
        stage.other.arm_key(b"first", &stage.once(1), false).unwrap();
        stage.other.cancel_key(JOBS, b"first").unwrap();
        for deadline in [9, 8] {
            stage.queue(&Arming { callback: CallbackId::DEFAULT, ..stage.once(deadline) });
        }
        stage
    }

    fn once(&self, deadline: u64) -> Arming {
        Arming {
            lcore: 3,
            callback: JOBS,
            arg: deadline + 1000,
            ..world::one_shot(self.served, deadline)
        }
    }

    fn every(&self, deadline: u64, period: u64, policy: Policy) -> Arming {
        let schedule = Some(Schedule { period: period.try_into().unwrap(), policy });
        Arming { schedule, ..self.once(deadline) }
    }

    /// It differs in everything from the armings above.
    fn elsewhere(&self) -> Arming {
        let (slot, lcore, callback) = (self.plain, 100, CallbackId::DEFAULT);
        Arming { slot, lcore, callback, ..self.every(700, 77, Policy::Delay) }
    }

    fn post(&self, process: &Process) {
        let limits = Limits { now: 100, count: !0, patient: false };
        Poster::new(process).poll(self.served, !0, limits).unwrap();
    }

    fn queue(&self, arming: &Arming) -> TimerId {
        let id = self.other.arm_new(arming).unwrap();
        self.post(&self.other);
        id
    }

    /// Has the other process hold a lock from now on, as if it had been paused.
    fn stall(&self, lock: &Lock) {
        assert!(lock.take(Holder::NOBODY, self.other.me()));
    }

    fn stall_list(&self, arming: &Arming) {
        self.stall(&self.other.segment().list(arming.slot.list(arming.lcore)).lock);
    }

    /// Leaves `call` paused just after the first write that gives any record a state that `is_met`.
    fn pause<T>(&self, call: impl Fn() -> T, is_met: impl Fn(State) -> bool) {
        let start = self.world.snapshot();
        for writes in 0.. {
            assert!(die_after(writes, &call).is_none());
            if self.other.segment().raw_states().any(|(_, state)| is_met(state)) {
                return;
            }
            self.world.restore(&start);
        }
    }
}

fn take<'p, 'w>(process: &'p Process<'w>) -> Delivery<'p, 'w, TestHost<'w>> {
    process.take(JOBS, || 100).unwrap().unwrap()
}

fn is_replacing(state: State) -> bool {
    state.is(Phase::Claimed) && state.has(State::REPLACING)
}

/// What has been printed so far.
#[derive(Default)]
struct Printer {
    words: BTreeMap<usize, u64>,
    census: String,
}

impl Printer {
    /// Kills `call` after each number of writes in turn, and at last lets it finish.
    fn scene<S, T>(
        &mut self,
        name: &str,
        prepare: impl Fn(&Stage) -> S,
        call: impl Fn(&Stage, &S) -> T,
    ) {
        println!("# {name}");
        let world = World::new(2);
        let stage = Stage::new(&world);
        let prepared = prepare(&stage);
        let start = world.snapshot();
        for writes in 0.. {
            let finished = die_after(writes, || call(&stage, &prepared)).is_some();
            self.print(&world);
            world.restore(&start);
            if finished {
                return;
            }
        }
    }

    fn print(&mut self, world: &World) {
        let words = file_words(world);
        let cleared = self.words.keys().filter(|index| !words.contains_key(index));
        let changed = words.iter().filter(|&(index, value)| self.words.get(index) != Some(value));
        let line: String = (cleared.map(|index| (index, &0)).chain(changed))
            .map(|(index, value)| format!(" {index:x}:{value:x}"))
            .collect();
        if line.is_empty() {
            return;
        }
        println!("+{line}");
        self.words = words;
        let census = recover(world);
        if census != self.census {
            println!("= {census}");
            self.census = census;
        }
    }
}

/// The words that are not zero, by their places in a file.
fn file_words(world: &World) -> BTreeMap<usize, u64> {
    let chunk_start = |position| Segment::chunk_offset(Geometry::new(2).unwrap(), position) / 8;
    let starts = [0].into_iter().chain((0..).map(chunk_start));
    let parts = [world.storage.words()].into_iter().chain(world.storage.chunk_words());
    let words = starts.zip(parts).flat_map(|(start, words)| (start..).zip(words));
    words.map(|(index, word)| (index, word.get())).filter(|&(_, word)| word != 0).collect()
}

/// Has a new process clean up after all the others, and takes a census.
fn recover(world: &World) -> String {
    [1, 2].into_iter().for_each(|pid| world.kill(pid));
    let heir = world.join(3);
    // The one place where a migration differs. The release completes a claim that has not freed the
    // key's timer yet, even if that has been armed again since. A migration gives the claim up.
    let segment = heir.segment();
    for (index, claim) in segment.raw_states().filter(|&(_, state)| is_replacing(state)) {
        let has_key = |(other, state): (u32, State)| {
            state.is_allocated() && segment.key_of(other, state) == segment.key_of(index, claim)
        };
        if segment.raw_states().any(has_key) {
            segment.records[index as usize].commit(claim.without(State::REPLACING));
        }
    }
    heir.reclaim();
    heir.reclaim();
    assert_sound(&heir);
    census(&heir)
}

/// The slots, every timer, what was queued in its order, and then what else is delivered.
/// `shm-layout/tests/engine/migration/census.rs` does the same in today's terms.
fn census(process: &Process) -> String {
    let (segment, mut text) = (process.segment(), String::new());
    let slots = Vec::from_iter(segment.tables.slots.iter().filter_map(Slot::id));
    for &id in &slots {
        let (slot, load) = (segment.slot(id), process.adapter_load(id.list(3)));
        write!(text, "slot {:x} {:?} {}", id.0, slot.name.get(), slot.stopped.get()).unwrap();
        if let Some(AdapterSettings {
            tick,
            ticks,
            capacity,
            periodic,
            counts_unreceived,
            created,
        }) = slot.adapter()
        {
            write!(
                text,
                " {tick} {ticks} {capacity} {periodic} {counts_unreceived} {created} {load}"
            )
            .unwrap();
        }
        text += "; ";
    }
    for timer in (0..segment.capacity() as u32).filter_map(|i| segment.describe(i).unwrap()) {
        let Description { id, state, deadline, arg, schedule, key, .. } = timer;
        write!(text, "{:x} {deadline} {arg} {}", id.0, state.callback().0).unwrap();
        if state.is_armed() {
            write!(text, " on {}.{}", state.list().slot(), state.list().lcore()).unwrap();
        }
        if let Some(Schedule { period, policy }) = schedule {
            write!(text, " every {period} {policy:?}").unwrap();
        }
        if let Some(key) = key {
            write!(text, " \"{}\"", key.as_bytes().escape_ascii()).unwrap();
        }
        text += "; ";
    }
    let receive = || {
        let mut got = Vec::new();
        for callback in [CallbackId::DEFAULT, JOBS] {
            while let Some(delivery) = process.take(callback, || END).unwrap() {
                let expiry = *delivery.expiry();
                drop(delivery);
                let fate = if process.cancel(expiry.timer, None).is_ok() { "" } else { "!" };
                got.push(format!("{:x}#{}{fate}", expiry.timer.index(), expiry.attempt));
            }
        }
        got
    };
    let (queued, limits) = (receive(), Limits { now: END, count: !0, patient: false });
    for &slot in slots.iter().filter(|slot| slot.kind() == SlotKind::Served) {
        // What a repair has just put back can be too new for the first poll.
        (0..2).for_each(|_| _ = Poster::new(process).poll(slot, !0, limits).unwrap());
    }
    let mut rest = receive();
    rest.sort();
    text + &format!("queued {}; then {}", queued.join(" "), rest.join(" "))
}

fn main() {
    let mut out = Printer::default();
    let pending = |s: &Stage| s.other.arm_new(&s.every(500, 50, Policy::CatchUp(7))).unwrap();
    let stalled = |s: &Stage| {
        let id = pending(s);
        s.stall_list(&s.once(0));
        id
    };
    let rearm = |s: &Stage, id: &TimerId| s.victim.arm(*id, &s.elsewhere()).unwrap();
    let free = |s: &Stage, id: &TimerId| s.victim.free(*id).unwrap();

    out.scene("owned", |_| (), |s, ()| rearm(s, &s.victim.allocate(true).unwrap()));
    out.scene("arm an idle timer", |s| s.other.allocate(false).unwrap(), rearm);
    out.scene("arm a pending timer", pending, rearm);
    out.scene("arm a queued timer", |s| s.queue(&s.once(5)), rearm);
    out.scene("arm on a stalled list", stalled, |s, id| s.victim.arm(*id, &s.once(600)).unwrap());
    out.scene("cancel on a stalled list", stalled, |s, id| s.victim.cancel(*id, None).unwrap());
    out.scene("free on a stalled list", stalled, free);
    let being_armed = |s: &Stage| {
        let id = pending(s);
        s.pause(|| s.other.arm(id, &s.elsewhere()), |state| state.is(Phase::Arming));
        id
    };
    out.scene("free a timer that is being armed", being_armed, free);

    let due = |s: &Stage| {
        s.other.arm_new(&Arming { free_on_delivery: true, ..s.once(5) }).unwrap();
        s.other.arm_new(&s.every(6, 1000, Policy::Skip)).unwrap();
    };
    let queued = |s: &Stage| (due(s), s.post(&s.other));
    out.scene("post", due, |s, ()| s.post(&s.victim));
    let blocked = |s: &Stage| (due(s), s.stall(&s.other.segment().callback(JOBS).queue.tail.lock));
    out.scene("post to a stalled queue", blocked, |s, _| s.post(&s.victim));
    out.scene("receive", queued, |s, _| [(); 2].map(|()| drop(take(&s.victim))));
    out.scene("give back", queued, |s, _| [(); 3].map(|()| take(&s.victim).give_back()));
    out.scene("give back for later", queued, |s, _| {
        s.victim.give_back_until(take(&s.victim).claim(), 900)
    });

    let running = |s: &Stage| {
        s.other.arm_key(KEY, &s.once(5), false).unwrap();
        s.post(&s.other);
        std::mem::forget(take(&s.other));
    };
    let arm_key = |s: &Stage, if_absent| {
        s.victim.arm_key(KEY, &s.every(800, 80, Policy::Delay), if_absent).unwrap()
    };
    out.scene("add a key", |_| (), |s, ()| arm_key(s, false));
    out.scene("cancel a key in delivery", running, |s, ()| s.victim.cancel_key(JOBS, KEY).unwrap());
    out.scene("replace a key in delivery", running, |s, ()| arm_key(s, false));
    out.scene("replace a key in delivery, if absent", running, |s, ()| arm_key(s, true));
    let replacing = |s: &Stage| (running(s), s.pause(|| arm_key(s, false), is_replacing));
    out.scene("arm a key that is being replaced", replacing, |s, _| {
        s.other.arm_key(KEY, &s.once(650), false).unwrap()
    });

    let adapter = |s: &Stage| {
        let (tick, ticks, capacity, created) = (10, 20, 30, 40);
        let settings = AdapterSettings {
            tick,
            ticks,
            capacity,
            periodic: false,
            counts_unreceived: true,
            created,
        };
        let slot = s.other.allocate_slot("adapter", SlotKind::Served, settings).unwrap();
        s.other.segment().slot(slot).add_destination(CallbackId::DEFAULT);
        slot
    };
    out.scene("free an adapter's slot", adapter, |s, slot| s.victim.free_slot(*slot).unwrap());

    // Its blocks are partly stale, and the later deadlines come first.
    let long_queue = |s: &Stage| {
        let ids: Vec<_> = (0..330).map(|n| s.queue(&s.once(99 - n % 99))).collect();
        let cancelled = ids.iter().enumerate().filter(|(n, _)| n % 20 != 0);
        cancelled.for_each(|(_, id)| _ = s.other.free(*id).unwrap());
        (0..42).for_each(|_| _ = s.other.free(s.queue(&s.once(1))).unwrap());
        s.other.arm_new(&s.once(2)).unwrap()
    };
    out.scene("compact a queue", long_queue, |s, _| s.post(&s.victim));
}

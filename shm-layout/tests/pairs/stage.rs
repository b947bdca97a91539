//! Making calls on the real engine, and writing down what they answer.

use std::cell::{Cell, RefCell};
use std::num::NonZeroU64;

use shmtimer_layout::format::{CallbackId, Holder, SlotId, SlotKind, SubscriberId, TimerId};
use shmtimer_layout::{
    AdapterSettings, Arming, Expiry, Fault, Limits, Policy, Poster, Receipt, Result, Schedule,
};

use crate::calls::*;
use crate::history::History;
use crate::starts::{Kind, Start, Steps, Subject};
use crate::world::{Kernel, Process, TIMERS, World};

const KEY: &[u8] = b"key";
const CALLBACK: CallbackId = CallbackId::DEFAULT;
/// Bystanders share the timer's list, and are due once all else is over.
const BYSTANDERS: u32 = TIMERS / 2;
const BYSTANDERS_DUE: u64 = 2 * IN_THE_END;
/// In nanoseconds: after this long, a lock's holder is taken to be paused.
const A_LONG_STALL: u64 = 11_000_000;

pub struct Stage<'w> {
    world: &'w World,
    subject: Subject,
    threads: [Thread<'w>; 5],
    slot: SlotId,
    timer: TimerId,
    bystander_callback: CallbackId,
    bystanders: RefCell<Vec<TimerId>>,
    /// The timers' clock. No two calls read the same time.
    pub now: Cell<u64>,
    /// Whether the first thread is stopped in a call.
    pub is_paused: Cell<bool>,
    pub history: RefCell<History>,
}

struct Thread<'w> {
    pid: u32,
    process: &'w Process<'w>,
    subscription: SubscriberId,
    /// It keeps the expiries that their queue could not take.
    poster: Cell<Option<Poster<'w, 'w, Kernel<'w>>>>,
    /// Its deliveries, oldest first, each with the number of the event that began it.
    in_hand: RefCell<Vec<(usize, Receipt<'w>)>>,
    is_gone: Cell<bool>,
}

/// Brings a new world to `start`, and runs `play` there. With `siblings`, the first two threads are
/// in one process.
pub fn at<T>(world: &World, start: Start, siblings: bool, play: impl FnOnce(&Stage) -> T) -> T {
    world.reset();
    // Those who race each map chunks for themselves, so that growth leaves them behind.
    let mappings = [(); 3].map(|()| world.new_mapping());
    let processes = [0, 1, 2, 3, 4].map(|pid| world.join(pid, &mappings[pid.min(2) as usize]));
    let pids = [0, if siblings { 0 } else { 1 }, 2, 3, 4];
    let threads = pids.map(|pid| Thread::new(pid, &processes[pid as usize]));
    let stage = Stage::new(world, start.subject, threads).expect("an empty segment has room");
    stage.perform(start.steps);
    play(&stage)
}

impl<'w> Thread<'w> {
    fn new(pid: u32, process: &'w Process<'w>) -> Self {
        Self {
            pid,
            process,
            subscription: process.queues().subscribe_shared(CALLBACK).unwrap(),
            poster: None.into(),
            in_hand: RefCell::default(),
            is_gone: false.into(),
        }
    }
}

impl<'w> Stage<'w> {
    fn new(world: &'w World, subject: Subject, threads: [Thread<'w>; 5]) -> Result<Self> {
        world.thread.set(Actor::Keeper as u32 + 1);
        let keeper = threads[Actor::Keeper as usize].process;
        let kind =
            if subject.kind == Kind::Polled { SlotKind::CallerClock } else { SlotKind::Served };
        let mut stage = Self {
            world,
            subject,
            threads,
            slot: keeper.registry().allocate_slot("race", kind, AdapterSettings::default())?,
            timer: TimerId(0),
            bystander_callback: keeper.registry().register_callback("bystanders")?,
            bystanders: RefCell::default(),
            now: NOW.into(),
            is_paused: false.into(),
            history: RefCell::default(),
        };
        let usual = stage.arming(Change::Same, Actor::Keeper);
        stage.timer = match subject.kind {
            Kind::Keyed => {
                keeper.keys().arm(KEY, &usual, false)?;
                keeper.keys().find(CALLBACK, KEY)?.ok_or(Fault::StaleTimer)?
            }
            kind => stage.process(Actor::First).allocate(kind == Kind::Owned)?,
        };
        stage.replace_bystanders(keeper)?;
        // A cancel leaves a guess for the thread's next one, so this also hides earlier schedules.
        keeper.arm(stage.timer, &usual)?;
        keeper.cancel(stage.timer, None)?;
        Ok(stage)
    }

    pub fn process(&self, actor: Actor) -> &'w Process<'w> {
        self.threads[actor as usize].process
    }

    pub fn has_delivery_in_hand(&self) -> bool {
        self.threads.iter().any(|thread| !thread.in_hand.borrow().is_empty())
    }

    /// Whether `actor` is in a position to make `call`.
    pub fn can(&self, actor: Actor, call: Call) -> bool {
        let thread = &self.threads[actor as usize];
        let in_hand = thread.in_hand.borrow().len();
        let is_possible = match call {
            Call::Finish | Call::GiveBack | Call::GiveBackUntil => in_hand > 0,
            Call::FinishOlder => in_hand > 1,
            Call::Leave => self.threads.iter().filter(|other| other.pid == thread.pid).count() == 1,
            _ => true,
        };
        is_possible && self.subject.has(call) && !thread.is_gone.get()
    }

    pub fn perform(&self, steps: Steps) {
        steps.iter().for_each(|&(actor, call)| _ = self.call(actor, call));
    }

    /// Makes a call and writes it down, if `actor` can make it.
    pub fn call(&self, actor: Actor, call: Call) -> Option<Answer> {
        if !self.can(actor, call) {
            return None;
        }
        let interrupted = self.world.thread.replace(actor as u32 + 1);
        self.now.set(self.now.get() + 1);
        let in_hand = &self.threads[actor as usize].in_hand;
        let (delivery, receipt) = match call {
            Call::Finish | Call::GiveBack | Call::GiveBackUntil => in_hand.borrow_mut().pop(),
            Call::FinishOlder => Some(in_hand.borrow_mut().remove(0)),
            _ => None,
        }
        .unzip();
        if call == Call::Die {
            self.history.borrow_mut().cut_short(actor);
        }
        let mut event = self.history.borrow_mut().begin(actor, call, self.now.get(), delivery);
        let answer = self.make(actor, call, receipt, &mut event).unwrap_or_else(Answer::from);
        self.history.borrow_mut().end(event, answer);
        self.world.thread.set(interrupted);
        Some(answer)
    }

    /// `receipt` is the delivery that the call ends. The answer is that of `event`.
    fn make(
        &self,
        actor: Actor,
        call: Call,
        receipt: Option<Receipt<'w>>,
        event: &mut usize,
    ) -> Result<Answer> {
        let thread = &self.threads[actor as usize];
        let (process, arming) = (thread.process, |change| self.arming(change, actor));
        let receipt = || receipt.expect("it has one in hand");
        let list_lock = &process.segment().list(self.slot.list(0)).lock;
        let arm_key = |change, if_absent| process.keys().arm(KEY, &arming(change), if_absent);
        match call {
            Call::Arm(change) => process.arm(self.timer, &arming(change))?,
            Call::Stop => return process.cancel(self.timer, None).map(Answer::from),
            Call::Free => return process.free(self.timer).map(Answer::from),
            Call::ArmKey(change) => return arm_key(change, false).map(Answer::from),
            Call::ArmIfAbsent(change) => return arm_key(change, true).map(Answer::from),
            Call::CancelKey => return process.keys().cancel(CALLBACK, KEY).map(Answer::from),
            Call::Poll => return self.outwait(Answer::Nothing, || self.poll(actor, event)),
            Call::Post => return self.outwait(Answer::Done, || self.post(thread)),
            Call::Take => return self.outwait(Answer::Nothing, || self.take(thread, *event)),
            Call::Finish | Call::FinishOlder => process.finish(&receipt()),
            Call::GiveBack => process.give_back(&receipt()),
            Call::GiveBackUntil => process.give_back_until(&receipt(), RETRY_AT),
            Call::Leave => {
                process.queues().unsubscribe(CALLBACK, thread.subscription);
                process.leave(false);
                self.remove(thread);
            }
            Call::Die => self.remove(thread),
            Call::Reclaim => _ = process.recovery().reclaim(),
            Call::Grow => self.world.storage.grow(2 * TIMERS),
            Call::ReplaceBystanders => self.replace_bystanders(process)?,
            // If a dead process has the lock, that is as good.
            Call::Stall => _ = list_lock.take(Holder::NOBODY, process.me()),
            Call::Unstall => list_lock.release(),
        }
        Ok(Answer::Done)
    }

    fn arming(&self, change: Change, actor: Actor) -> Arming {
        let Settings { lcore, deadline, arg, periodic } =
            change.settings(actor, self.subject.periodic);
        let period = NonZeroU64::new(PERIOD).filter(|_| periodic);
        Arming {
            slot: self.slot,
            lcore: lcore.into(),
            deadline,
            schedule: period.map(|period| Schedule { period, policy: Policy::Skip }),
            callback: CALLBACK,
            arg,
            free_on_delivery: self.subject.kind == Kind::SingleUse && !periodic,
        }
    }

    /// Going round a paused thread takes time, so during a pause `attempt` is repeated while it
    /// gives the `inconclusive` answer: to notice the stall, to search, and to take what was found.
    fn outwait(
        &self,
        inconclusive: Answer,
        mut attempt: impl FnMut() -> Result<Answer>,
    ) -> Result<Answer> {
        let retries = if self.is_paused.get() { 2 } else { 0 };
        let mut answer = attempt();
        for _ in 0..retries {
            if answer == Ok(inconclusive) {
                self.world.clock.set(self.world.clock.get() + A_LONG_STALL);
                answer = attempt();
            }
        }
        answer
    }

    fn limits(&self, count: usize) -> Limits {
        Limits { now: self.now.get(), count, patient: false }
    }

    /// Others can act between the beginning of a delivery and its end, so those are two events.
    fn poll(&self, actor: Actor, event: &mut usize) -> Result<Answer> {
        let mut answer = Answer::Nothing;
        let polled = self.process(actor).poll(self.slot, !0, self.limits(1), |expiry| {
            let mut history = self.history.borrow_mut();
            history.end(*event, expiry.into());
            *event = history.begin(actor, Call::Finish, self.now.get(), Some(*event));
            answer = Answer::Done;
        })?;
        polled.damage.map_or(Ok(answer), |damage| Err(damage.into()))
    }

    fn post(&self, thread: &Thread<'w>) -> Result<Answer> {
        // It is on the stack meanwhile, so that a death takes it along.
        let mut poster = thread.poster.take().unwrap_or_else(|| Poster::new(thread.process));
        let polled = poster.poll(self.slot, !0, self.limits(usize::MAX))?;
        poster.retry(usize::MAX)?;
        thread.poster.set(Some(poster));
        polled.damage.map_or(Ok(Answer::Done), |damage| Err(damage.into()))
    }

    /// Has each service core post what it was left holding.
    pub fn flush_posters(&self) {
        for mut poster in self.threads.iter().filter_map(|thread| thread.poster.take()) {
            poster.retry(usize::MAX).expect("a poster can post what it holds");
        }
    }

    /// As a shared subscription does it.
    fn take(&self, thread: &Thread<'w>, event: usize) -> Result<Answer> {
        let (now, mut taken) = (self.now.get(), None);
        let keep = |expiry, receipt| taken = Some((expiry, receipt));
        match thread.process.take_batch(None, CALLBACK, 1, |_| now, keep) {
            Err(Fault::Locked(_)) => taken = thread.process.take_unlocked(CALLBACK, || now)?,
            outcome => outcome?,
        }
        let Some((expiry, receipt)) = taken else { return Ok(Answer::Nothing) };
        assert_eq!(expiry.key.is_some(), self.subject.kind == Kind::Keyed, "{expiry:?}");
        thread.in_hand.borrow_mut().push((event, receipt));
        Ok(Answer::from(&expiry))
    }

    fn remove(&self, thread: &Thread) {
        self.world.kill(thread.pid);
        thread.is_gone.set(true);
        thread.in_hand.take();
        thread.poster.take();
    }

    fn replace_bystanders(&self, process: &Process) -> Result<()> {
        let mut bystanders = self.bystanders.borrow_mut();
        bystanders.drain(..).try_for_each(|id| process.free(id).map(drop))?;
        let arming = Arming {
            deadline: BYSTANDERS_DUE,
            schedule: None,
            callback: self.bystander_callback,
            free_on_delivery: true,
            ..self.arming(Change::Same, Actor::Keeper)
        };
        let added_last = process.segment().capacity() as u32 - TIMERS;
        for home in added_last..added_last + BYSTANDERS {
            bystanders.push(process.arm_new_at(home, false, &arming)?);
        }
        Ok(())
    }

    /// Returns whether each bystander fires exactly once. That frees them.
    pub fn fire_bystanders(&self) -> Result<bool> {
        let (keeper, mut fired) = (self.process(Actor::Keeper), Vec::new());
        self.now.set(BYSTANDERS_DUE);
        if self.subject.kind == Kind::Polled {
            let note = |expiry: &Expiry| fired.push(expiry.timer);
            keeper.poll(self.slot, !0, self.limits(usize::MAX), note)?;
        } else {
            let mut taken = Vec::new();
            self.post(&self.threads[Actor::Keeper as usize])?;
            let keep = |expiry: Expiry, receipt| taken.push((expiry.timer, receipt));
            keeper.take_batch(
                None,
                self.bystander_callback,
                usize::MAX,
                |_| BYSTANDERS_DUE,
                keep,
            )?;
            for (id, receipt) in taken {
                keeper.finish(&receipt);
                fired.push(id);
            }
        }
        let mut armed = self.bystanders.take();
        armed.sort();
        fired.sort();
        Ok(fired == armed)
    }
}

//! Every change that a record's state can undergo. Nothing else can write it.
//!
//! A [`Change`] is made from the state that was read, by the method that is named in [`RULES`], and
//! takes effect by one compare-and-swap. Each arming and each new phase raises the
//! [turn](State::turn), so a change fails if the timer has been through either since it was read.
//!
//! In some phases a record has an *agent*, which alone may change its phase or write its other
//! fields. Others may only mark it as freed or superseded, and take away its entry.

use super::Phase::{self, *};
use super::{Flags, Record, State};
use crate::format::{CallbackId, Holder, ListId, NEVER};

/// One row of the protocol.
pub struct Rule {
    pub name: &'static str,
    pub from: &'static [Phase],
    /// If it is empty, the phase stays.
    pub to: &'static [Phase],
    pub by: &'static str,
    /// What is done for a process that dies just after it.
    pub after_a_death: &'static str,
}

macro_rules! rules {
    ($($name:ident: $($from:ident)* => $($to:ident)*, $by:literal, $death:literal;)*) => {
        #[allow(non_camel_case_types, reason = "each is named as its method is")]
        enum Row { $($name),* }

        pub const RULES: &[Rule] = &[$(Rule {
            name: stringify!($name),
            from: &[$($from),*],
            to: &[$($to),*],
            by: $by,
            after_a_death: $death,
        }),*];
    };
}

rules! {
    claim: Free => Claimed, "Anybody", "The sweep releases it";
    give_key: Claimed =>, "Its agent", "The sweep, or a rival for the key, releases it";
    open: Claimed => Idle, "Its agent", "The sweep frees it if it was owned";
    arm: Claimed Replacing Succeeding Idle Pending Parked Queued Running => Pending,
        "Its agent if it has one, under its list's lock or a spare",
        "That lock's repair files it";
    begin_arming: Claimed Replacing Succeeding Idle Pending Parked Queued Running => Arming,
        "The same", "That lock's repair ends the arming";
    end_arming: Arming => Pending, "The holder of that lock", "That lock's repair files it";
    park: Pending => Parked, "A service core", "The sweep unparks it";
    unpark: Parked => Pending, "Any sweep", "It is in the loose set";
    post: Pending Parked => Queued, "The holder of its queue's tail", "The tail's repair publishes it";
    take: Pending Parked Queued => Running, "A poller or a subscriber", "The sweep gives it back";
    tick: Running => Pending Queued, "Its agent", "Nothing is left to do";
    give_back: Running => Pending Queued, "Its agent, or the sweep",
        "Its list's repair files it, or it is in the loose set";
    hold: Running =>, "Its agent", "The sweep gives it back";
    mark_stopped: Running =>, "Its agent", "The sweep ends the delivery";
    stop: Pending Parked Queued Running => Idle, "Its agent if it has one",
        "Its list's repair removes its entry, or it is in the loose set";
    free: Idle Pending Parked Queued Running => Freeing Idle, "Its agent if it has one",
        "The sweep releases it, or it is doomed and in the loose set";
    doom: Running Arming =>, "Anybody", "Its agent, or a pass over the loose set, releases it";
    prepare: Claimed => Replacing, "Its agent",
        "It is armed if the old timer is superseded, and otherwise released";
    supersede: Idle Running => Idle Running Freeing, "The agent of the claim that is `Replacing` it",
        "The sweep, or a rival for the key, arms that claim";
    confirm: Replacing => Succeeding, "Whoever releases the superseded timer", "Nothing is left to do";
    adopt: Claimed Replacing Succeeding =>, "Anybody, once its agent is dead", "Another adopts it";
    abandon: Claimed Replacing Succeeding Idle Pending => Freeing,
        "Its agent; anybody, if it is doomed and the pool is empty", "The sweep releases it";
    release: Freeing => Free, "Its agent, or the sweep", "Nothing is left to do";
    file: Pending Parked Queued Running =>, "The holder of its list", "The list's repair files it";
    unfile: Free Freeing Claimed Replacing Succeeding Idle Pending Parked Queued Running Arming Garbled =>,
        "The holder of the list that has its entry", "The list's repair removes the entry";
    loosen: Idle Pending Parked Queued Running =>, "A repair of damage", "The sweep adds it to the loose set";
    discard: Free Freeing Claimed Replacing Succeeding Idle Pending Parked Queued Running Arming Garbled => Freeing,
        "A repair of damage", "The sweep releases it";
    restore: Free => Idle Pending Queued, "Whoever builds a segment", "The segment is built again";
}

/// What whoever makes a change does about the timer's entry in a skiplist.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Filing {
    /// It holds the lists, and adds, moves or removes the entry to match.
    Locked,
    /// Nothing. The entry will do if one is still needed, since the deadline does not come forward.
    Kept,
    /// Nothing, though the entry may be wrong.
    Loose,
}

/// As much of an arming as the state and the deadline hold.
#[derive(Clone, Copy)]
pub struct Target {
    pub list: ListId,
    pub callback: CallbackId,
    pub deadline: u64,
    /// `PERIODIC`, `FREE_ON_DELIVERY` or neither.
    pub kind: Flags,
}

#[derive(Clone, Copy)]
#[must_use = "it takes effect when it is committed"]
pub struct Change {
    old: State,
    new: State,
    deadline: Option<u64>,
    /// What the compiler can tell from this, it need not work out from the bits.
    rule: &'static Rule,
}

/// The flags that end with an arming.
const OF_AN_ARMING: Flags = Flags::all()
    .difference(Flags::FILED.union(Flags::LOOSE).union(Flags::KEYED).union(Flags::SUPERSEDED));

impl Record {
    /// Returns false, having changed nothing, if the state is no longer the one that was read.
    #[inline(always)]
    #[must_use]
    pub(crate) fn commit(&self, change @ Change { old, new, deadline, .. }: Change) -> bool {
        match deadline {
            Some(deadline) => self.words.cas((old.0, self.deadline()), (new.0, deadline)),
            // Nobody but its agent can change such a record.
            None if change.leads_to(Free) && !old.has(Flags::FILED | Flags::LOOSE) => {
                self.words.store_first(new.0);
                true
            }
            None => self.words.cas_first(old.0, new.0),
        }
    }
}

impl Change {
    #[inline]
    pub fn before(self) -> State {
        self.old
    }

    #[inline]
    pub fn after(self) -> State {
        self.new
    }

    #[inline(always)]
    pub fn leads_to(self, phase: Phase) -> bool {
        match self.rule.to {
            [] => self.new.is(phase),
            [only] => *only == phase,
            several => has(several, phase) && self.new.is(phase),
        }
    }

    /// Whether it ends a delivery.
    #[inline(always)]
    pub fn leaves_running(self) -> bool {
        has(self.rule.from, Running) && self.old.is(Running) && !self.leads_to(Running)
    }

    /// The new deadline, if it sets one.
    #[inline]
    pub fn deadline(self) -> Option<u64> {
        self.deadline
    }

    #[inline]
    fn at(self, deadline: u64) -> Self {
        Self { deadline: Some(deadline), ..self }
    }

    /// Sets the two flags that speak of the entry.
    #[inline(always)]
    fn filed(self, filing: Filing) -> Self {
        let is_delivering =
            self.leads_to(Parked) || self.leads_to(Queued) || self.leads_to(Running);
        let needs = (self.leads_to(Pending) || is_delivering && self.new.has(Flags::PERIODIC))
            && !self.new.has(Flags::DOOMED);
        debug_assert_eq!(needs, self.new.needs_entry());
        let has = self.old.has(Flags::FILED);
        let (filed, loose) = match filing {
            Filing::Locked => (needs, false),
            Filing::Kept if has && needs => (true, self.old.has(Flags::LOOSE)),
            Filing::Kept | Filing::Loose => (has, has || needs),
        };
        let bare = self.new.without(Flags::FILED | Flags::LOOSE);
        Self { new: bare.with_if(filed, Flags::FILED).with_if(loose, Flags::LOOSE), ..self }
    }
}

/// As `contains`, in a form that folds away.
#[inline(always)]
fn has(phases: &[Phase], phase: Phase) -> bool {
    phases.iter().fold(0, |set, &each| set | 1 << each as u32) >> phase as u32 & 1 != 0
}

impl State {
    #[inline(always)]
    fn change(self, row: Row, new: Self) -> Change {
        let rule @ Rule { name, from, to, .. } = &RULES[row as usize];
        let arrives = || to.contains(&new.phase()) || to.is_empty() && new.phase() == self.phase();
        debug_assert!(from.contains(&self.phase()) && arrives(), "{name}: {self:x?} to {new:x?}");
        Change { old: self, new, deadline: None, rule }
    }

    #[inline]
    fn afresh(self, phase: Phase) -> Self {
        self.becoming(phase).without(OF_AN_ARMING)
    }

    #[inline]
    fn aimed_at(self, target: Target) -> Self {
        self.with_list(target.list).with_callback(target.callback).with(target.kind)
    }

    /// Whether it is pending and in place, and arming it for `target` would change only its deadline.
    #[inline]
    pub fn is_armed_for(self, target: Target) -> bool {
        self.shape() == Self(Pending as u64).aimed_at(target).with(Flags::FILED).shape()
    }

    #[inline]
    pub fn claim(self, by: Holder) -> Change {
        let claimed = self.becoming(Claimed).without(Flags::all()).with_agent(by.index());
        self.change(Row::claim, claimed.with_callback(CallbackId::DEFAULT)).filed(Filing::Kept)
    }

    pub fn give_key(self) -> Change {
        self.change(Row::give_key, self.with(Flags::KEYED))
    }

    #[inline]
    pub fn open(self) -> Change {
        self.change(Row::open, self.becoming(Idle)).at(NEVER)
    }

    /// For a timer that has the argument and the period of its new arming already.
    #[inline(always)]
    pub fn arm(self, target: Target, filing: Filing) -> Change {
        let pending = self.afresh(Pending).aimed_at(target);
        self.change(Row::arm, pending).at(target.deadline).filed(filing)
    }

    /// The agent holds this `spare`, or else the target's list.
    #[inline]
    pub fn begin_arming(self, target: Target, spare: Option<usize>) -> Change {
        let arming = self.afresh(Arming).aimed_at(target).without(Flags::LOOSE);
        let agent = spare.map_or(0, |spare| spare + 1);
        self.change(Row::begin_arming, arming.with_agent(agent)).at(target.deadline)
    }

    #[inline]
    pub fn end_arming(self, filing: Filing, is_late: bool) -> Change {
        let pending = self.becoming(Pending).with_if(is_late, Flags::LATE);
        if !self.has(Flags::DOOMED) {
            return self.change(Row::end_arming, pending).filed(filing);
        }
        // It is filed all the same, and left for a pass over the loose set to release.
        let loose = pending.with(Flags::LOOSE).with_if(filing == Filing::Locked, Flags::FILED);
        self.change(Row::end_arming, loose)
    }

    pub fn park(self, filing: Filing) -> Change {
        self.change(Row::park, self.becoming(Parked).without(Flags::LATE)).filed(filing)
    }

    pub fn unpark(self) -> Change {
        self.change(Row::unpark, self.becoming(Pending)).filed(Filing::Loose)
    }

    #[inline(always)]
    pub fn post(self, filing: Filing) -> Change {
        self.change(Row::post, self.becoming(Queued).without(Flags::LATE)).filed(filing)
    }

    #[inline(always)]
    pub fn take(self, by: Holder, filing: Filing) -> Change {
        let running = self.becoming(Running).without(Flags::LATE).with_agent(by.index());
        self.change(Row::take, running).filed(filing)
    }

    /// Ends a periodic timer's delivery, and has it wait in `phase` for its `next` tick.
    #[inline(always)]
    pub fn tick(self, phase: Phase, next: u64) -> Change {
        let waiting = self.becoming(phase).without(Flags::REDELIVERED);
        self.change(Row::tick, waiting).at(next).filed(Filing::Kept)
    }

    /// Has the expiry wait in `phase` for another delivery.
    pub fn give_back(self, phase: Phase, deadline: u64, filing: Filing) -> Change {
        let waiting = self.becoming(phase).with(Flags::REDELIVERED);
        self.change(Row::give_back, waiting).at(deadline).filed(filing)
    }

    /// Voids the receipt of a delivery that goes on under a new one.
    pub fn hold(self) -> Change {
        self.change(Row::hold, self.becoming(Running).keeping_agent_of(self))
    }

    pub fn mark_stopped(self) -> Change {
        self.change(Row::mark_stopped, self.with(Flags::STOPPED))
    }

    #[inline(always)]
    pub fn stop(self, filing: Filing) -> Change {
        self.change(Row::stop, self.afresh(Idle)).filed(filing)
    }

    /// If that leaves an entry behind, the timer is only doomed.
    #[inline(always)]
    pub fn free(self, by: Holder, filing: Filing) -> Change {
        let new = match filing != Filing::Locked && self.has(Flags::FILED) {
            true => self.afresh(Idle).with(Flags::DOOMED),
            false => self.afresh(Freeing).with_agent(by.index()),
        };
        self.change(Row::free, new).filed(filing)
    }

    /// Frees a timer that has an agent.
    pub fn doom(self, filing: Filing) -> Change {
        let doomed = self.change(Row::doom, self.with(Flags::DOOMED));
        if self.is(Arming) { doomed } else { doomed.filed(filing) }
    }

    pub fn prepare(self, target: Target) -> Change {
        let replacing = self.becoming(Replacing).keeping_agent_of(self).aimed_at(target);
        self.change(Row::prepare, replacing).at(target.deadline)
    }

    /// Takes away a timer's key and frees it. One that `may_repeat` is freed only once its delivery
    /// has been finished.
    pub fn supersede(self, by: Holder, may_repeat: bool) -> Change {
        let new = match self.is(Running) {
            true if may_repeat => self,
            true => self.doom(Filing::Kept).new,
            false => self.free(by, Filing::Kept).new,
        };
        self.change(Row::supersede, new.with(Flags::SUPERSEDED))
    }

    pub fn confirm(self) -> Change {
        self.change(Row::confirm, self.becoming(Succeeding).keeping_agent_of(self))
    }

    pub fn adopt(self, by: Holder) -> Change {
        self.change(Row::adopt, self.becoming(self.phase()).with_agent(by.index()))
    }

    /// Any entry stays with the record, through its next allocations, until its list can be had.
    pub fn abandon(self, by: Holder) -> Change {
        self.change(Row::abandon, self.afresh(Freeing).with_agent(by.index())).filed(Filing::Kept)
    }

    #[inline]
    pub fn release(self) -> Change {
        let free = self.becoming(Free).without(Flags::KEYED | Flags::SUPERSEDED);
        self.change(Row::release, free)
    }

    /// For a loose timer that has no entry and needs one.
    pub fn file(self) -> Change {
        self.change(Row::file, self).filed(Filing::Locked)
    }

    /// For a timer that is not in place. One that only its entry kept is freed.
    pub fn unfile(self, by: Holder) -> Change {
        if self.has(Flags::DOOMED) && (self.is(Idle) || self.is(Pending)) {
            return self.free(by, Filing::Locked);
        }
        let unfiled = self.without(Flags::FILED | Flags::LOOSE);
        self.change(Row::unfile, unfiled.with_if(self.needs_entry(), Flags::LOOSE))
    }

    pub fn loosen(self) -> Change {
        self.change(Row::loosen, self.with(Flags::LOOSE))
    }

    pub fn discard(self, by: Holder) -> Change {
        self.change(Row::discard, self.afresh(Freeing).with_agent(by.index())).filed(Filing::Locked)
    }

    /// Here the target's kind may have any flags.
    pub fn restore(self, phase: Phase, target: Target) -> Change {
        let restored = self.becoming(phase).aimed_at(target);
        self.change(Row::restore, restored).at(target.deadline).filed(Filing::Locked)
    }
}

//! Verifying a live segment.
//!
//! One lock is held at a time. Whatever looks wrong without its lock is looked at again with it,
//! or read twice, so that work under way is never reported.

use std::fmt;

use crate::engine::locking::Patience;
use crate::engine::timer::keyed::KeyFlaw;
use crate::engine::{Engine, Timer};
use crate::format::*;
use crate::skiplist::{Flaw, Skiplist};
use crate::sync::U16;
use crate::{Damage, Fault, Host, Result};

/// Checking stops after this many.
const MAX_FINDINGS: usize = 100;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    Tables,
    Timer(u32),
    List(ListId),
    Queue(CallbackId),
    Block(u32),
    Node(u32),
    QueueBlock(u32),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Finding {
    pub place: Place,
    pub flaw: &'static str,
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.place {
            Place::Tables => write!(f, "tables"),
            Place::Timer(index) => write!(f, "timer record {index}"),
            Place::List(id) => write!(f, "list of slot {}, lcore {}", id.slot(), id.lcore()),
            Place::Queue(id) => write!(f, "queue of callback ID {}", id.0),
            Place::Block(id) => write!(f, "block {id}"),
            Place::Node(id) => write!(f, "lane node {id}"),
            Place::QueueBlock(id) => write!(f, "queue block {id}"),
        }?;
        write!(f, ": {}", self.flaw)
    }
}

type Verdict = Result<Option<&'static str>>;

impl<H: Host> Engine<'_, H> {
    /// Every broken invariant, up to a hundred. Fails if a lock cannot be had.
    pub fn check(&self) -> Result<Vec<Finding>> {
        let segment = &self.segment;
        segment.catch_up()?;
        let places = [Place::Tables]
            .into_iter()
            .chain(ListId::all().filter(|&id| self.is_in_use(id)).map(Place::List))
            .chain(self.callbacks().map(Place::Queue))
            .chain((0..segment.records.len() as u32).map(Place::Timer))
            .chain((0..segment.blocks.len() as u32).map(Place::Block))
            .chain((0..segment.nodes.len() as u32).map(Place::Node))
            .chain((0..segment.queue_blocks.len() as u32).map(Place::QueueBlock));
        let findings = places.filter_map(|place| match self.examine(place) {
            Ok(flaw) => flaw.map(|flaw| Ok(Finding { place, flaw })),
            Err(Fault::Damaged(_)) => Some(Ok(Finding { place, flaw: "it cannot be rebuilt" })),
            Err(fault) => Some(Err(fault)),
        });
        findings.take(MAX_FINDINGS).collect()
    }

    pub(in crate::engine) fn is_in_use(&self, id: ListId) -> bool {
        let list = self.segment.list(id);
        list.head.blocks.get() != 0 || list.head.len.get() != 0 || list.lock.holder().is_some()
    }

    #[inline(always)]
    fn examine(&self, place: Place) -> Verdict {
        let segment = &self.segment;
        match place {
            Place::Tables => self.examine_tables(),
            Place::List(id) => self.examine_list(id),
            Place::Queue(id) => Ok(self.verify_queue(&self.lock_ends(id)?)),
            Place::QueueBlock(id) => Ok(self.examine_queue_block(id)),
            Place::Timer(index) => self.examine_timer(index),
            Place::Block(id) => {
                let owner = &segment.blocks[id as usize].owner;
                self.examine_pooled(owner, &segment.free_blocks, id, Skiplist::links_block)
            }
            Place::Node(id) => {
                let owner = &segment.nodes[id as usize].owner;
                self.examine_pooled(owner, &segment.free_nodes, id, Skiplist::links_node)
            }
        }
    }

    fn examine_tables(&self) -> Verdict {
        let _registry = self.lock_registry(Patience::Full)?;
        let tables = self.segment.tables;
        let misnamed = |(index, slot): (usize, &Slot)| match slot.tenancy.get() {
            (_, Status::Vacant) => index == 0,
            (id, _) => SlotId(id).index() != index || !slot.tenancy.is_open_as(id),
        };
        Ok(if !(1..=CALLBACKS).contains(&(tables.header.callbacks.get() as usize)) {
            Some("the count of callback IDs is out of range")
        } else if self
            .segment
            .search_key(&self.segment.hash_key(CallbackId::DEFAULT, b"any")?, |_| Ok(()))
            == Err(Damage::Keys.into())
        {
            Some("the index of keys lacks a level")
        } else {
            tables.slots.iter().enumerate().any(misnamed).then_some("a slot's entry is garbled")
        })
    }

    fn examine_list(&self, id: ListId) -> Verdict {
        let list = self.lock_list(id, Patience::Full)?;
        if self.segment.tables.slots[id.slot()].active() >> id.lcore() & 1 == 0 {
            return Ok(list.skiplist.is_started().then_some("its slot hides it from pollers"));
        }
        Ok(list.skiplist.verify(id, list.list.beacon.earliest()).err().map(|Flaw(flaw)| flaw))
    }

    /// Its queue answers for a block that has one.
    pub(in crate::engine) fn examine_queue_block(&self, id: u32) -> Option<&'static str> {
        let tag = self.segment.queue_blocks[id as usize].owner.load();
        let (queue, reserver) =
            (usize::from(tag & !QueueBlock::JOINING), id as usize / RESERVED_QUEUE_BLOCKS);
        let possible = if reserver < CALLBACKS {
            queue == reserver + 1
        } else {
            (1..=self.callbacks().count()).contains(&queue)
        };
        if tag != 0 && !possible {
            return Some("its owner is no queue that could have it");
        }
        // Between the two reads it may have been taken, and even given back.
        (0..3).all(|_| self.queue_block_is_hidden(id)).then_some("it is free but hidden")
    }

    /// Whether a record that was queued a moment ago has no entry.
    pub(in crate::engine) fn is_unqueued(&self, timer: Timer, state: State) -> Result<bool> {
        if !state.is(Phase::Queued) || self.check_callback(state.callback()).is_err() {
            return Ok(false);
        }
        let ends = self.lock_ends(state.callback())?;
        // With the tail ours, a record that leaves this state cannot come back to it.
        Ok(!self.queue_holds(&ends, timer) && timer.record.state() == state)
    }

    #[inline(always)]
    fn examine_timer(&self, index: u32) -> Verdict {
        let (timer, state) = self.timer_at(index)?;
        if state.is(Phase::Free) && !state.has(State::FILED | State::LOOSE) {
            let hidden = self.segment.free_records.is_marked(index as usize);
            return Ok((hidden && timer.record.state() == state).then_some("it is free but hidden"));
        }
        self.examine_used(timer, state)
    }

    fn examine_used(&self, timer: Timer, state: State) -> Verdict {
        if let Some(flaw) = self.confirmed_untruth(timer, state)? {
            return Ok(Some(flaw));
        }
        match self.examine_key(timer, state)? {
            Some(KeyFlaw::Lost) => return Ok(Some("the index has lost its key")),
            Some(KeyFlaw::Doubled) => return Ok(Some("another timer has its key")),
            None => {}
        }
        let unlisted = state.is_in_place() && {
            let list = self.lock_list(state.list(), Patience::Full)?;
            timer.record.state() == state && !list.skiplist.holds(timer.index())
        };
        let lost = unlisted || self.is_adrift(timer, state)? || self.is_unqueued(timer, state)?;
        Ok(lost.then_some("its list or queue has lost it"))
    }

    /// Whether no poll would find a timer that is not in place, or none would take away its entry.
    fn is_adrift(&self, timer: Timer, state: State) -> Result<bool> {
        if !state.has(State::LOOSE) {
            return Ok(!state.is(Phase::Arming) && state.has(State::FILED) != state.needs_entry());
        }
        let hidden = || {
            let key = if state.is_pending_on(state.list()) {
                timer.record.deadline().get()
            } else {
                LATEST
            };
            let announced =
                self.segment.list(state.list()).beacon.earliest_loose() <= key.min(LATEST);
            !(self.segment.is_in_loose_set(timer.index()) && announced)
                && timer.record.state() == state
        };
        // A pass, or the change that made it loose, may be about to add it again.
        Ok(hidden() && {
            (0..SPARES).try_for_each(|number| self.lock_spare(number, Patience::Full).map(drop))?;
            let mut wait = H::Wait::default();
            (0..100).take_while(|_| self.host.wait(&mut wait)).all(|_| hidden()) && hidden()
        })
    }

    /// As `untruth`, for a timer that has kept its state throughout.
    pub(in crate::engine) fn confirmed_untruth(
        &self,
        timer: Timer,
        state: State,
    ) -> Result<Option<&'static str>> {
        if state.is(Phase::Arming) {
            return match self.await_arming(timer, state, Patience::Full) {
                Err(Fault::Damaged(_)) => Ok(Some("nobody is arming it")),
                outcome => outcome.map(|()| None),
            };
        }
        // It could go round to the same state between two readings, but hardly every time.
        let look = || self.untruth(timer, state).filter(|_| timer.record.state() == state);
        Ok((0..8).map(|_| look()).reduce(Option::and).flatten())
    }

    /// Why a record in `state` cannot be believed, whatever the indexes say.
    fn untruth(&self, timer: Timer, state: State) -> Option<&'static str> {
        let tables = self.segment.tables;
        let vacant =
            |entry: usize| tables.processes[entry % PROCESSES].holder().1 == Status::Vacant;
        let doomed = state.has(State::DOOMED);
        let callback = self.segment.visible(timer.index(), state).callback();
        match state.phase() {
            Phase::Free | Phase::Claimed if state.has(State::FILED | State::LOOSE) => {
                Some("its state is garbled")
            }
            Phase::Free | Phase::Arming => None,
            Phase::Claimed => vacant(state.agent()).then_some("nobody has claimed it"),
            Phase::Running if vacant(state.agent()) => Some("nobody is delivering it"),
            Phase::Running if doomed => None,
            _ if doomed => (!state.has(State::LOOSE)).then_some("its state is garbled"),
            _ if self.detail(timer).owner().is_some_and(vacant) => Some("its owner is gone"),
            Phase::Idle => None,
            _ if tables.slots[state.list().slot()].id().is_none() => Some("its slot is free"),
            _ if self.check_callback(callback).is_err() => Some("its callback ID is unknown"),
            _ if !doomed
                && state.has(State::PERIODIC)
                && self.detail(timer).schedule().is_err() =>
            {
                Some("its period is zero")
            }
            _ => None,
        }
    }

    #[inline(always)]
    fn examine_pooled<'e>(
        &'e self,
        owner: &U16,
        map: &FreeMap,
        id: u32,
        links: fn(Skiplist<'e>, u32) -> bool,
    ) -> Verdict {
        let tag = owner.load();
        if tag == 0 {
            // Between the two reads it may have been taken, and even given back.
            let hidden = (0..3).all(|_| map.is_marked(id as usize) && owner.load() == 0);
            return Ok(hidden.then_some("it is free but hidden"));
        }
        if tag as usize > LISTS {
            return Ok(Some("its owner is no list"));
        }
        let list = self.lock_list(ListId::new(tag as usize - 1), Patience::Full)?;
        Ok((owner.get() == tag && !links(list.skiplist, id)).then_some("its list has lost it"))
    }
}

//! Verifying a live segment.
//!
//! One lock is held at a time. Whatever looks wrong without its lock is looked at again with it,
//! or read twice, so that work under way is never reported.

use std::fmt;

use super::Recovery;
use crate::engine::keys::KeyFlaw;
use crate::engine::peer::Patience;
use crate::engine::records::Timer;
use crate::format::*;
use crate::skiplist::{Flaw, Skiplist};
use crate::sync::U16;
use crate::{Damage, Fault, Host, Result};

/// Checking stops after this many.
const MAX_FINDINGS: usize = 100;
const LOST: &str = "its list or queue has lost it";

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

impl<'a, H: Host> Recovery<'_, 'a, H> {
    /// Every broken invariant, up to a hundred. Fails if a lock cannot be had.
    pub fn check(&self) -> Result<Vec<Finding>> {
        let segment = &self.0.segment;
        segment.catch_up()?;
        let lost = self.0.queues().lost_timers()?;
        let places = [Place::Tables]
            .into_iter()
            .chain(ListId::all().filter(|&id| self.is_in_use(id)).map(Place::List))
            .chain(self.0.callbacks().map(Place::Queue))
            .chain((0..segment.records.len() as u32).map(Place::Timer))
            .chain((0..segment.blocks.len() as u32).map(Place::Block))
            .chain((0..segment.nodes.len() as u32).map(Place::Node))
            .chain((0..segment.queue_blocks.len() as u32).map(Place::QueueBlock));
        let findings = places.filter_map(|place| match self.examine(place) {
            Ok(None) if matches!(place, Place::Timer(index) if lost.contains_key(&index)) => {
                Some(Ok(Finding { place, flaw: LOST }))
            }
            Ok(flaw) => flaw.map(|flaw| Ok(Finding { place, flaw })),
            Err(Fault::Damaged(_)) => Some(Ok(Finding { place, flaw: "it cannot be rebuilt" })),
            Err(fault) => Some(Err(fault)),
        });
        findings.take(MAX_FINDINGS).collect()
    }

    pub(super) fn is_in_use(&self, id: ListId) -> bool {
        let list = self.0.segment.list(id);
        list.head.blocks.get() != 0 || list.head.len.get() != 0 || list.lock.holder().is_some()
    }

    #[inline(always)]
    fn examine(&self, place: Place) -> Verdict {
        let segment = &self.0.segment;
        match place {
            Place::Tables => self.examine_tables(),
            Place::List(id) => self.examine_list(id),
            Place::Queue(id) => Ok(self.0.queues().verify_queue(&self.0.queues().lock_ends(id)?)),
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
        let _registry = self.0.registry().lock(Patience::Full)?;
        let tables = self.0.segment.tables;
        let misnamed = |(index, slot): (usize, &Slot)| match slot.tenancy.get() {
            (_, Status::Vacant) => index == 0,
            (id, _) => SlotId(id).index() != index || !slot.tenancy.is_open_as(id),
        };
        Ok(if !(1..=CALLBACKS).contains(&(tables.header.callbacks.get() as usize)) {
            Some("the count of callback IDs is out of range")
        } else if self
            .0
            .segment
            .search_key(&self.0.segment.hash_key(CallbackId::DEFAULT, b"any")?, |_| Ok(()))
            == Err(Damage::Keys.into())
        {
            Some("the index of keys lacks a level")
        } else {
            tables.slots.iter().enumerate().any(misnamed).then_some("a slot's entry is garbled")
        })
    }

    fn examine_list(&self, id: ListId) -> Verdict {
        let list = self.0.lists().lock(id, Patience::Full)?;
        if self.0.segment.tables.slots[id.slot()].active() >> id.lcore() & 1 == 0 {
            return Ok(list.skiplist.is_started().then_some("its slot hides it from pollers"));
        }
        Ok(list.skiplist.verify(id, list.list.beacon.earliest()).err().map(|Flaw(flaw)| flaw))
    }

    /// Its queue answers for a block that has one.
    pub(super) fn examine_queue_block(&self, id: u32) -> Option<&'static str> {
        let tag = self.0.segment.queue_blocks[id as usize].owner.load();
        let (queue, reserver) =
            (usize::from(tag & !QueueBlock::JOINING), id as usize / RESERVED_QUEUE_BLOCKS);
        let possible = if reserver < CALLBACKS {
            queue == reserver + 1
        } else {
            (1..=self.0.callbacks().count()).contains(&queue)
        };
        if tag != 0 && !possible {
            return Some("its owner is no queue that could have it");
        }
        // Between the two reads it may have been taken, and even given back.
        (0..3).all(|_| self.0.queues().queue_block_is_hidden(id)).then_some("it is free but hidden")
    }

    #[inline(always)]
    fn examine_timer(&self, index: u32) -> Verdict {
        let (timer, state) = self.0.records().read(index)?;
        if state.is(Phase::Free) && !state.has(Flags::FILED | Flags::LOOSE) {
            let hidden = self.0.segment.free_records.is_marked(index as usize);
            return Ok((hidden && timer.state() == state).then_some("it is free but hidden"));
        }
        self.examine_used(timer, state)
    }

    fn examine_used(&self, timer: Timer<'a>, state: State) -> Verdict {
        if let Some(flaw) = self.confirmed_untruth(timer, state)? {
            return Ok(Some(flaw));
        }
        match self.0.keys().examine(timer)? {
            Some(KeyFlaw::Lost) => return Ok(Some("the index has lost its key")),
            Some(KeyFlaw::Doubled) => return Ok(Some("another timer has its key")),
            None => {}
        }
        let unlisted = state.is_in_place() && {
            let list = self.0.lists().lock(state.list(), Patience::Full)?;
            timer.state() == state && !list.skiplist.holds(timer.index)
        };
        Ok((unlisted || self.is_adrift(timer, state)?).then_some(LOST))
    }

    /// Whether no poll would find a timer that is not in place, or none would take away its entry.
    fn is_adrift(&self, timer: Timer<'a>, state: State) -> Result<bool> {
        if !state.has(Flags::LOOSE) {
            return Ok(!state.is(Phase::Arming) && state.has(Flags::FILED) != state.needs_entry());
        }
        let hidden = || {
            let key = if state.is_pending_on(state.list()) { timer.deadline() } else { LATEST };
            let announced =
                self.0.segment.list(state.list()).beacon.earliest_loose() <= key.min(LATEST);
            !(self.0.segment.is_in_loose_set(timer.index) && announced) && timer.state() == state
        };
        // A pass, or the change that made it loose, may be about to add it again.
        Ok(hidden() && {
            (0..SPARES).try_for_each(|number| {
                self.0.lists().lock_spare(number, Patience::Full).map(drop)
            })?;
            let mut wait = H::Wait::default();
            (0..100).take_while(|_| self.0.host.wait(&mut wait)).all(|_| hidden()) && hidden()
        })
    }

    /// As `untruth`, for a timer that has kept its state throughout.
    pub(super) fn confirmed_untruth(
        &self,
        timer: Timer<'a>,
        state: State,
    ) -> Result<Option<&'static str>> {
        if state.is(Phase::Arming) {
            return match self.0.lists().await_arming(timer, state, Patience::Full) {
                Err(Fault::Damaged(_)) => Ok(Some("nobody is arming it")),
                outcome => outcome.map(|()| None),
            };
        }
        Ok(self.untruth(timer, state).filter(|_| timer.state() == state))
    }

    /// Why a record in `state` cannot be believed, whatever the indexes say.
    fn untruth(&self, timer: Timer<'a>, state: State) -> Option<&'static str> {
        let tables = self.0.segment.tables;
        let vacant = |process: usize| tables.processes[process].holder().1 == Status::Vacant;
        let (doomed, is_orphan) = (state.has(Flags::DOOMED), state.process().is_some_and(vacant));
        let has_stray_entry = state.has(Flags::FILED) && !state.has(Flags::LOOSE);
        match state.phase() {
            Phase::Garbled => Some("its state is garbled"),
            Phase::Running if is_orphan => Some("nobody is delivering it"),
            _ if is_orphan => Some("nobody has claimed it"),
            Phase::Free
            | Phase::Freeing
            | Phase::Claimed
            | Phase::Replacing
            | Phase::Succeeding => (has_stray_entry || doomed).then_some("its state is garbled"),
            Phase::Arming => None,
            Phase::Running if doomed => None,
            Phase::Idle | Phase::Pending if doomed && state.has(Flags::LOOSE) => None,
            _ if doomed => Some("its state is garbled"),
            _ if state.has(Flags::SUPERSEDED) && !(state.has(Flags::KEYED) && state.is_armed()) => {
                Some("its state is garbled")
            }
            _ if self.0.records().detail(timer).owner().is_some_and(vacant) => {
                Some("its owner is gone")
            }
            Phase::Idle => None,
            _ if tables.slots[state.list().slot()].id().is_none() => Some("its slot is free"),
            _ if self.0.check_callback(state.callback()).is_err() => {
                Some("its callback ID is unknown")
            }
            _ if state.has(Flags::PERIODIC)
                && self.0.records().detail(timer).schedule().is_err() =>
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
        let list = self.0.lists().lock(ListId::new(tag as usize - 1), Patience::Full)?;
        Ok((owner.get() == tag && !links(list.skiplist, id)).then_some("its list has lost it"))
    }
}

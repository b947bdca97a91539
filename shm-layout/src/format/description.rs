//! Reading all that is known of a timer, with no lock and no write, so observers can do it too.

use super::*;
use crate::{Result, Schedule};

/// A timer that keeps changing is read this often, and then taken as it comes.
const READINGS: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Description {
    pub id: TimerId,
    /// It is [visible](Segment::visible).
    pub state: State,
    pub deadline: u64,
    pub arg: u64,
    pub schedule: Option<Schedule>,
    pub owner: Option<Holder>,
    pub key: Option<Key>,
}

impl Description {
    /// Whether its callback ID and argument mean anything.
    pub fn was_armed(&self) -> bool {
        self.state.is_armed() || self.deadline != NEVER
    }
}

impl Segment<'_> {
    /// The timer in record `index`, if there is one. One that is `Arming` shows the arming that it
    /// still has.
    pub fn describe(&self, index: u32) -> Result<Option<Description>> {
        let Some(record) = self.records.get(index as usize) else { return Ok(None) };
        let mut readings = 0;
        loop {
            let raw = record.state();
            if !raw.is_allocated() {
                return Ok(None);
            }
            let description = self.read_timer(index, raw)?;
            let after = record.state();
            readings += 1;
            let unchanged = after == raw && record.deadline().load() == description.deadline;
            if unchanged || readings >= READINGS {
                // If it has been freed meanwhile, what was read may be another timer's.
                return Ok((after.generation() == raw.generation()).then_some(description));
            }
        }
    }

    fn read_timer(&self, index: u32, raw: State) -> Result<Description> {
        let (record, detail) = (&self.records[index as usize], &self.details[index as usize]);
        let (state, deadline) = (self.visible(index, raw), record.deadline().load());
        let (mut arg, mut schedule) = (record.arg.load(), detail.schedule().ok());
        let intent = raw.is(Phase::Arming).then(|| self.intent_of(raw).1);
        if let Some(intent) = intent.filter(|intent| intent.undo.load() & Intent::SAVED != 0) {
            arg = intent.arg.load();
            schedule = Schedule::from_bits(intent.period.load(), intent.policy.load());
        }
        Ok(Description {
            id: self.timer_id(index, raw),
            state,
            deadline,
            arg,
            schedule: schedule.filter(|_| state.has(State::PERIODIC)),
            owner: self.owner_of(index),
            key: self.key_of(index, raw)?.map(|(_, key)| key),
        })
    }

    /// The process that the timer in record `index` dies with, unless it is detached.
    pub fn owner_of(&self, index: u32) -> Option<Holder> {
        let entry = self.details[index as usize].owner()?;
        Some(self.tables.processes[entry].holder().0)
    }
}

//! Reading all that is known of a timer, with no lock and no write, so observers can do it too.

use super::*;
use crate::{Result, Schedule};

/// A timer that keeps changing is read this often, and then taken as it comes.
const READINGS: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Description {
    pub id: TimerId,
    /// It is [visible](State::visible).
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
    /// The timer in record `index`, if there is one.
    pub fn describe(&self, index: u32) -> Result<Option<Description>> {
        let Some(record) = self.records.get(index as usize) else { return Ok(None) };
        let mut readings = 0;
        loop {
            let (id, raw) = (self.timer_id(index), record.state());
            if !raw.is_allocated() {
                return Ok(None);
            }
            let description = self.read_timer(id, raw)?;
            readings += 1;
            if record.state() == raw || readings >= READINGS {
                // If it has been freed meanwhile, what was read may be another timer's.
                return Ok((self.timer_id(index) == id).then_some(description));
            }
        }
    }

    fn read_timer(&self, id: TimerId, raw: State) -> Result<Description> {
        let index = id.0 as u32;
        let (record, detail) = (&self.records[index as usize], &self.details[index as usize]);
        let (arg, schedule) = match raw.is(Phase::Arming).then(|| self.intent_of(raw)) {
            Some(intent) => (intent.arg.load(), intent.schedule()),
            None => (record.arg.load(), detail.schedule().ok()),
        };
        Ok(Description {
            id,
            state: raw.visible(),
            deadline: record.deadline(),
            arg,
            schedule: schedule.filter(|_| raw.has(Flags::PERIODIC)),
            owner: self.owner_of(index),
            key: self.key_of(index, raw)?.map(|(_, key)| key),
        })
    }

    /// The process that the timer in record `index` dies with, unless it is detached.
    pub fn owner_of(&self, index: u32) -> Option<Holder> {
        let process = self.details[index as usize].owner()?;
        Some(self.tables.processes[process].holder().0)
    }
}

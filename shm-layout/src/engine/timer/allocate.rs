//! Allocating idle timers.

use super::Engine;
use crate::engine::peer::Patience;
use crate::format::TimerId;
use crate::{Fault, Host, Result};

impl<H: Host> Engine<'_, H> {
    /// A new idle timer, which dies with this process if `owned`.
    pub fn allocate(&self, owned: bool) -> Result<TimerId> {
        let timer = self.unless_full(|| self.records().claim(self.me, owned))?;
        let id = self.records().id(timer.handle());
        self.records().open(timer);
        Ok(id)
    }

    /// Tries again if the pool is empty, but may have grown or has doomed timers to give back.
    /// No list may be locked.
    pub(in crate::engine) fn unless_full<T>(&self, attempt: impl Fn() -> Result<T>) -> Result<T> {
        let has_grown = || self.segment.tables.header.added.get() != 0;
        let outcome = match attempt() {
            Err(Fault::TimersFull) if self.lists().tidy() || has_grown() => {
                self.segment.catch_up().and_then(|()| attempt())
            }
            outcome => return outcome,
        };
        match outcome {
            Err(Fault::TimersFull) if self.records().salvage(self.me) => attempt(),
            outcome => outcome,
        }
    }

    /// `len` new idle timers with consecutive ids, which die with this process. Returns the first,
    /// or `None` if no such row of records is free.
    ///
    /// Rows are allocated one at a time, and from the top of the pool while single timers come from
    /// the bottom, so that nothing breaks into a row while there is room elsewhere.
    pub fn allocate_row(&self, len: usize) -> Result<Option<TimerId>> {
        self.lists().tidy();
        let (records, _registry) = (self.records(), self.registry().lock(Patience::Full)?);
        let salvaged = || records.salvage(self.me).then(|| records.claim_row(len, self.me))?;
        let Some(row) = records.claim_row(len, self.me).or_else(salvaged) else { return Ok(None) };
        let first = self.segment.timer_id(row.start);
        row.flat_map(|index| records.read(index)).for_each(|(timer, _)| records.open(timer));
        Ok(Some(first))
    }
}

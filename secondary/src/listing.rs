//! Reading timers without changing them.

use std::ops::Range;
use std::time::Duration;

use shmtimer_layout::format::{Description, Flags, Phase, Segment};

use crate::{CallbackId, Client, Deadline, Lcore, MissedTicks, Result, SlotId, TimerId};

/// Where a timer is on its way.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Stage {
    /// It is allocated, but not armed.
    Idle,
    /// It is on a list, waiting for its deadline or for a poll.
    Waiting,
    /// It is due, and waits for a subscriber.
    Queued,
    /// It is being delivered.
    Running,
}

impl Stage {
    /// Its name in lower case, as the command line prints it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Idle => "idle",
            Self::Waiting => "waiting",
            Self::Queued => "queued",
            Self::Running => "running",
        }
    }
}

/// A timer as it was a moment ago.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct TimerInfo {
    /// Its id.
    pub id: TimerId,
    /// Its key, if it has one.
    pub key: Option<Vec<u8>>,
    /// Where it is on its way.
    pub stage: Stage,
    /// The process that it dies with, by its PID in its own namespace. A detached timer has none.
    pub owner: Option<u32>,
    /// The callback ID of its latest arming, unless it has never been armed.
    pub callback: Option<CallbackId>,
    /// The argument of its latest arming, unless it has never been armed.
    pub arg: Option<u64>,
    /// When it is or was due, unless it is idle.
    pub deadline: Option<Deadline>,
    /// Its period, if it is periodic.
    pub period: Option<Duration>,
    /// What it does when it falls behind, if it is periodic.
    pub missed_ticks: Option<MissedTicks>,
    /// The slot that it is armed in, unless it is idle.
    pub slot: Option<SlotId>,
    /// The lcore whose list it is armed on, unless it is idle.
    pub lcore: Option<Lcore>,
    /// Whether it is freed once it has been delivered.
    pub free_on_delivery: bool,
}

impl TimerInfo {
    pub(crate) fn new(segment: &Segment, timer: Description) -> Self {
        let Description { id, state, deadline, arg, schedule, owner, key } = timer;
        let was_armed = timer.was_armed();
        let list = state.is_armed().then(|| state.list());
        let is_keyed_one_shot = key.is_some() && list.is_some() && schedule.is_none();
        Self {
            id: TimerId(id),
            key: key.map(|key| key.as_bytes().to_vec()),
            stage: match state.phase() {
                Phase::Pending => Stage::Waiting,
                Phase::Parked | Phase::Queued => Stage::Queued,
                Phase::Running => Stage::Running,
                _ => Stage::Idle,
            },
            owner: owner.map(|owner| segment.tables.processes[owner.index()].pid.get()),
            callback: was_armed.then(|| CallbackId(state.callback())),
            arg: was_armed.then_some(arg),
            deadline: list.map(|_| Deadline::from_nanos(deadline)),
            period: schedule.map(|schedule| Duration::from_nanos(schedule.period.get())),
            missed_ticks: schedule.map(|schedule| MissedTicks::of(schedule.policy)),
            slot: list.and_then(|list| segment.tables.slots[list.slot()].id()).map(SlotId),
            lcore: list.and_then(|list| Lcore::new(list.lcore() as u8)),
            free_on_delivery: state.has(Flags::FREE_ON_DELIVERY) || is_keyed_one_shot,
        }
    }
}

/// The iterator of [`Client::list`]. It holds no lock, so it may be as slow as it likes. An error ends it.
#[derive(Debug)]
pub struct Listing {
    client: Client,
    callback: Option<CallbackId>,
    records: Range<u32>,
}

impl Client {
    /// Every allocated timer of the segment, idle ones included, in no useful order.
    ///
    /// A timer that exists throughout comes exactly once. One that is allocated or freed meanwhile
    /// may come or not. Any of them can be [freed](Client::free_timer) along the way.
    ///
    /// ```
    /// # use shmtimer::{Client, Result, Stage};
    /// fn free_forgotten_timers(client: &Client) -> Result<()> {
    ///     for timer in client.list()? {
    ///         let timer = timer?;
    ///         if timer.stage == Stage::Idle && timer.owner.is_none() {
    ///             client.free_timer(timer.id)?;
    ///         }
    ///     }
    ///     Ok(())
    /// }
    /// ```
    pub fn list(&self) -> Result<Listing> {
        let segment = self.engine()?.segment();
        self.explain(segment.catch_up())?;
        Ok(Listing {
            client: self.clone(),
            callback: None,
            records: 0..segment.records.len() as u32,
        })
    }

    /// As [`Client::list`], for the timers whose latest arming names `callback`. It looks through
    /// every timer of the segment.
    pub fn list_callback(&self, callback: CallbackId) -> Result<Listing> {
        self.explain(self.engine()?.check_callback(callback.0))?;
        Ok(Listing { callback: Some(callback), ..self.list()? })
    }

    /// How `timer` is armed, or `None` if its id is stale.
    pub fn timer_info(&self, timer: TimerId) -> Result<Option<TimerInfo>> {
        let segment = self.engine()?.segment();
        let found =
            self.explain(segment.catch_up().and_then(|()| segment.describe(timer.0.index())))?;
        Ok(found.filter(|found| found.id == timer.0).map(|found| TimerInfo::new(segment, found)))
    }
}

impl Iterator for Listing {
    type Item = Result<TimerInfo>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.records.is_empty() {
            return None;
        }
        self.find_next().inspect_err(|_| self.records = 0..0).transpose()
    }
}

impl Listing {
    fn find_next(&mut self) -> Result<Option<TimerInfo>> {
        let segment = self.client.engine()?.segment();
        for index in self.records.by_ref() {
            let Some(timer) = self.client.explain(segment.describe(index))? else { continue };
            if self
                .callback
                .is_none_or(|wanted| timer.was_armed() && timer.state.callback() == wanted.0)
            {
                return Ok(Some(TimerInfo::new(segment, timer)));
            }
        }
        Ok(None)
    }
}

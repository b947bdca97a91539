//! An adapter: a served slot with its settings, and a callback ID.

use std::time::Duration;

use shmtimer_layout::format::SlotKind;
use shmtimer_layout::{AdapterSettings, EventPhase, Fault};
use shmtimer_linux::clock;

use super::{EventState, EventTimer};
use crate::names::{DEFAULT_SLOT, check_name};
use crate::time::nanos;
use crate::{CallbackId, Client, Error, Lcores, Result, SlotId, Subscription};

/// An adapter's settings, which last as long as it does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct AdapterConfig {
    /// The unit of timeouts. Deadlines are not rounded to it.
    pub tick: Duration,
    /// The longest timeout, rounded down to whole ticks.
    pub max_timeout: Duration,
    /// How many timers may be counting down at once. They come from the segment's pool.
    pub capacity: u32,
    /// Whether its timers repeat until they are cancelled.
    pub periodic: bool,
    /// Whether events that nobody has received yet count against the capacity too.
    pub count_unreceived: bool,
}

impl AdapterConfig {
    /// For one-shots.
    pub fn new(tick: Duration, max_timeout: Duration, capacity: u32) -> Self {
        Self { tick, max_timeout, capacity, periodic: false, count_unreceived: false }
    }

    /// For periodic timers.
    #[must_use]
    pub fn periodic(self) -> Self {
        Self { periodic: true, ..self }
    }

    /// Counts unreceived events against the capacity, so that an absent consumer cannot use up the
    /// segment's timers. All that waits in a queue which the adapter has delivered to counts,
    /// whoever armed it. A periodic timer counts once in any case.
    #[must_use]
    pub fn count_unreceived(self) -> Self {
        Self { count_unreceived: true, ..self }
    }
}

/// What an adapter has done since it was created.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct AdapterStats {
    /// Timers counting down.
    pub waiting: u64,
    /// Timers that came due. Each became an event, unless it was cancelled on the way.
    pub fired: u64,
    /// Events now waiting in the adapter's queue.
    pub queued: u64,
    /// Events that found their queue locked, and were posted later.
    pub retries: u64,
    /// Ticks elapsed.
    pub ticks: u64,
}

/// A handle on an event timer adapter. The adapter itself outlives every process, until freed.
#[derive(Clone, Debug)]
pub struct Adapter {
    pub(super) client: Client,
    pub(super) slot: SlotId,
    pub(super) callback: CallbackId,
    pub(super) settings: AdapterSettings,
}

impl Adapter {
    /// Creates an adapter, stopped. It takes a served slot, whose name is `name` and must not be
    /// `default`. The adapter in slot N uses the callback ID `adapter.N`.
    pub fn create(client: &Client, name: &str, config: AdapterConfig) -> Result<Self> {
        if name == DEFAULT_SLOT {
            return Err(Error::Misuse("`default` is the name of `served_slot`; choose another"));
        }
        let (tick, capacity) = (nanos(config.tick), config.capacity);
        let ticks = nanos(config.max_timeout).checked_div(tick).filter(|&ticks| ticks > 0);
        let ticks = ticks.ok_or(Error::Misuse(
            "an adapter's tick must be from 1 ns to its longest timeout; change one of them",
        ))?;
        if !(1..=client.capacity()).contains(&(capacity as usize)) {
            return Err(Error::Invalid(format!(
                "an adapter's capacity must be from 1 to the segment's {}, not {capacity}; \
                 change it, or grow the segment with `shmtimer resize --max-timers N`",
                client.capacity()
            )));
        }
        let settings = AdapterSettings {
            tick,
            ticks,
            capacity,
            periodic: config.periodic,
            counts_unreceived: config.count_unreceived,
            created: clock::now(),
        };
        let slot = client.engine()?.registry().allocate_slot(
            check_name(name)?,
            SlotKind::Served,
            settings,
        );
        let slot = SlotId(client.explain(slot)?);
        Self::open(client, slot, settings).inspect_err(|_| drop(client.free_slot(slot)))
    }

    /// The adapter of this name, whichever process created it.
    pub fn lookup(client: &Client, name: &str) -> Result<Option<Self>> {
        let Some(slot) = client.find_slot(name)? else { return Ok(None) };
        let settings = client.engine()?.segment().slot(slot.0).adapter();
        settings.map(|settings| Self::open(client, slot, settings)).transpose()
    }

    fn open(client: &Client, slot: SlotId, settings: AdapterSettings) -> Result<Self> {
        let callback = client.register_callback(&slot.adapter_callback())?;
        Ok(Self { client: client.clone(), slot, callback, settings })
    }

    /// Its settings.
    pub fn config(&self) -> AdapterConfig {
        let AdapterSettings { tick, ticks, capacity, periodic, counts_unreceived, .. } =
            self.settings;
        let [tick, max_timeout] = [tick, tick.saturating_mul(ticks)].map(Duration::from_nanos);
        AdapterConfig { tick, max_timeout, capacity, periodic, count_unreceived: counts_unreceived }
    }

    /// Has the primary turn its due timers into events.
    pub fn start(&self) -> Result<()> {
        self.client.explain(self.client.engine()?.registry().set_stopped(self.slot.0, false))
    }

    /// Has the primary leave it alone. Timers stay armed, and can still be armed and cancelled.
    pub fn stop(&self) -> Result<()> {
        self.client.explain(self.client.engine()?.registry().set_stopped(self.slot.0, true))
    }

    /// Frees a stopped adapter, with its timers and the events not yet received. It does not wait
    /// for a consumer that is handling one.
    ///
    /// If a timer is armed meanwhile, the others are gone but the adapter stays, and this gives
    /// [`Error::SlotInUse`].
    pub fn free(&self) -> Result<()> {
        let engine = self.client.engine()?;
        self.client.explain(engine.check_slot(self.slot.0))?;
        if engine.segment().slot(self.slot.0).stopped.load() == 0 {
            return Err(Error::Misuse("the adapter is started; stop it before freeing it"));
        }
        self.client.explain(engine.free_all(self.slot.0))?;
        self.client.free_slot(self.slot)
    }

    /// Subscribes to its events, as one process at a time may. Once the adapter is freed,
    /// receiving gives [`Error::StaleSlot`]. Drop the subscription then, so that the next adapter in
    /// the slot can have one.
    pub fn subscribe(&self) -> Result<Subscription> {
        self.client.explain(self.client.engine()?.check_slot(self.slot.0))?;
        let mut subscription = self.client.subscribe(self.callback)?;
        subscription.adapter = Some(self.slot);
        Ok(subscription)
    }

    /// Where `timer`, which is this adapter's, stands.
    pub fn state(&self, timer: &EventTimer) -> Result<EventState> {
        let engine = self.client.engine()?;
        Ok(match timer.cell.phase() {
            EventPhase::Armed if engine.event_is_armed(timer.cell.timer()) => EventState::Armed,
            EventPhase::Armed | EventPhase::NotArmed => EventState::NotArmed,
            EventPhase::Cancelled => EventState::Cancelled,
            EventPhase::TooEarly => EventState::TooEarly,
            EventPhase::TooLate => EventState::TooLate,
            EventPhase::BadDestination => EventState::BadDestination,
        })
    }

    /// The ticks until `timer` is due, rounded up; `None` if it is not armed.
    pub fn remaining_ticks(&self, timer: &EventTimer) -> Result<Option<u64>> {
        if self.state(timer)? != EventState::Armed {
            return Ok(None);
        }
        match self.client.engine()?.deadline(timer.cell.timer()) {
            Err(Fault::StaleTimer) => Ok(None),
            outcome => {
                let left = self.client.explain(outcome)?.1.saturating_sub(clock::now());
                Ok(Some(left.div_ceil(self.settings.tick)))
            }
        }
    }

    /// Its counters.
    pub fn stats(&self) -> Result<AdapterStats> {
        let lists = self.client.stats(self.slot, Lcores::ALL)?;
        Ok(AdapterStats {
            waiting: lists.waiting,
            fired: lists.fired,
            queued: self.client.callback_stats(self.callback)?.queued,
            retries: self.client.engine()?.segment().slot(self.slot.0).retries.get(),
            ticks: clock::now().saturating_sub(self.settings.created) / self.settings.tick,
        })
    }
}

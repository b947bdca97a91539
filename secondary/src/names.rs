//! Slots and callback IDs: the things that processes find by name.

use shmtimer_layout::{AdapterSettings, format};

use crate::{CallbackId, Client, Error, Result};

/// The most bytes in the name of a slot, a callback ID or an event adapter.
pub const MAX_NAME: usize = format::MAX_NAME;
pub(crate) const DEFAULT_SLOT: &str = "default";

/// One of a segment's 64 slots, each of which has a list of timers for every lcore.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct SlotId(pub(crate) format::SlotId);

/// Who polls a slot, and by which clock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum SlotKind {
    /// The application polls it, with [`Client::alt_manage`].
    Polled,
    /// The primary polls it, and posts each expiry to the queue of its callback ID.
    Served,
    /// The application polls it and [says what time it is](crate::Poll::at): for tests and
    /// replay. Its timers are armed [at](crate::Arm::at) a deadline, not after a delay.
    CallerClock,
}

impl SlotId {
    /// Callback IDs are never given back, so the adapters that use a slot in turn share this one.
    pub(crate) fn adapter_callback(self) -> String {
        format!("adapter.{}", self.index())
    }

    /// Its place among the 64.
    pub fn index(self) -> usize {
        self.0.index()
    }

    /// Who polls it.
    pub fn kind(self) -> SlotKind {
        match self.0.kind() {
            format::SlotKind::Polled => SlotKind::Polled,
            format::SlotKind::Served => SlotKind::Served,
            format::SlotKind::CallerClock => SlotKind::CallerClock,
        }
    }

    /// A number that means this slot in every attached process.
    pub const fn to_bits(self) -> u32 {
        self.0.0
    }

    /// The reverse of [`SlotId::to_bits`]. Any other number gives a stale id.
    pub const fn from_bits(bits: u32) -> Self {
        Self(format::SlotId(bits))
    }
}

impl Client {
    /// Slot 0, which always exists, and serves [`Client::reset`] and [`Client::manage`].
    #[inline]
    pub fn plain_slot(&self) -> SlotId {
        SlotId::from_bits(self.0.engine().segment().tables.slots[0].tenancy.get().0)
    }

    /// The served slot named `default`, allocated if there is none. The command line uses it.
    pub fn served_slot(&self) -> Result<SlotId> {
        self.find_or_alloc_slot(DEFAULT_SLOT, SlotKind::Served)
    }

    /// Allocates the lowest free slot. It outlives this process, until somebody frees it.
    pub fn alloc_slot(&self, name: Option<&str>, kind: SlotKind) -> Result<SlotId> {
        let kind = match kind {
            SlotKind::Polled => format::SlotKind::Polled,
            SlotKind::Served => format::SlotKind::Served,
            SlotKind::CallerClock => format::SlotKind::CallerClock,
        };
        let name = name.map(check_name).transpose()?.unwrap_or_default();
        let slot = self.engine()?.registry().allocate_slot(name, kind, AdapterSettings::default());
        self.explain(slot).map(SlotId)
    }

    /// The slot of this name, if there is one.
    pub fn find_slot(&self, name: &str) -> Result<Option<SlotId>> {
        Ok(self.engine()?.registry().find_slot(check_name(name)?).map(SlotId))
    }

    /// The slot of this name, allocated if there is none. Processes may race to call this.
    pub fn find_or_alloc_slot(&self, name: &str, kind: SlotKind) -> Result<SlotId> {
        loop {
            return match self.find_slot(name)? {
                Some(slot) if self.0.engine().segment().slot(slot.0).adapter().is_some() => {
                    Err(Error::Invalid(format!(
                        "slot {name:?} is an event adapter's; use `Adapter::lookup`, or another name"
                    )))
                }
                Some(slot) if slot.kind() == kind => Ok(slot),
                Some(slot) => Err(Error::Invalid(format!(
                    "slot {name:?} is {:?}, not {kind:?}; free it, or choose another name",
                    slot.kind()
                ))),
                None => match self.alloc_slot(Some(name), kind) {
                    Err(Error::NameTaken) => continue,
                    outcome => outcome,
                },
            };
        }
    }

    /// Frees a slot, unless a timer is armed in it. It looks through every timer of the segment,
    /// and waits for a paused process that has locked one of the slot's lists.
    pub fn free_slot(&self, slot: SlotId) -> Result<()> {
        if slot.index() == 0 {
            return Err(Error::Misuse("slot 0 always exists; free only slots that were allocated"));
        }
        let engine = self.engine()?;
        self.explain(engine.registry().free_slot(slot.0))?;
        // If it was an adapter's, that subscription has ended.
        if let Some(callback) = engine.registry().find_callback(&slot.adapter_callback()) {
            engine
                .queues()
                .wake_subscriber(format::SubscriberId::exclusive(callback), format::Waiters::ALL);
        }
        Ok(())
    }

    /// The callback ID of this name, registered if there is none. It lasts as long as the segment.
    pub fn register_callback(&self, name: &str) -> Result<CallbackId> {
        self.explain(self.engine()?.registry().register_callback(check_name(name)?)).map(CallbackId)
    }

    /// The callback ID of this name, if one is registered.
    pub fn find_callback(&self, name: &str) -> Result<Option<CallbackId>> {
        Ok(self.engine()?.registry().find_callback(check_name(name)?).map(CallbackId))
    }

    /// The name under which `callback` was registered.
    pub fn callback_name(&self, callback: CallbackId) -> Result<String> {
        let engine = self.engine()?;
        self.explain(engine.check_callback(callback.0))?;
        Ok(engine.segment().callback(callback.0).name.get())
    }
}

pub(crate) fn check_name(name: &str) -> Result<&str> {
    match name.len() {
        1..=MAX_NAME => Ok(name),
        len => Err(Error::Invalid(format!(
            "a name has 1 to {MAX_NAME} bytes, not {len}; choose another"
        ))),
    }
}

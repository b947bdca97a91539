//! This process's attachment, from `rte_timer_subsystem_init` to `rte_timer_subsystem_finalize`.

use std::array;
use std::error::Error;
use std::ptr;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicPtr, AtomicU32, AtomicU64};
use std::sync::{Mutex, Once, PoisonError};

use shmtimer::internal::ClientInternals;
use shmtimer_layout::format::{LCORES, Phase, SLOTS, SlotId, SlotKind};
use shmtimer_layout::{AdapterSettings, Fault};
use shmtimer_linux::Engine;

use crate::eal::{self, Eal, Level};
use crate::lists::{Lists, MAX_LCORE};
use crate::reaper::Reaper;
use crate::refusal::{Refusal, Result};
use crate::segment::{CAPACITY_VARIABLE, Membership};

static CURRENT: AtomicPtr<Attachment> = AtomicPtr::new(ptr::null_mut());
/// Held to change `CURRENT`.
static CHANGING: Mutex<()> = Mutex::new(());

struct Attachment {
    reaper: Reaper,
    segment: Membership,
    plain_slot: SlotId,
    lists: Lists,
    eal: Eal,
    lcores: Vec<PerLcore>,
}

/// By slot. One thread writes each, so no update needs to be atomic as a whole.
#[repr(align(64))]
struct PerLcore {
    manage_calls: [AtomicU64; SLOTS],
    /// Where this lcore last sent a timer that could go anywhere.
    last_target: [AtomicU32; SLOTS],
}

/// Proof that this process is attached. It is used for one call, and never kept.
#[derive(Clone, Copy)]
pub struct Service {
    attachment: &'static Attachment,
    pub engine: &'static Engine<'static>,
}

impl Service {
    /// A forked child counts as not attached.
    #[inline(always)]
    pub fn get() -> Result<Self> {
        // SAFETY: only `finalize` frees it, which as in DPDK may overlap with no other call.
        let attachment = unsafe { CURRENT.load(Acquire).as_ref() }.ok_or(Refusal::Uninitialised)?;
        let engine = attachment.segment.client.engine().map_err(|_| Refusal::Uninitialised)?;
        Ok(Self { attachment, engine })
    }

    /// Returns false if this process was attached already.
    pub fn init() -> Result<bool, Box<dyn Error>> {
        let _changing = CHANGING.lock().unwrap_or_else(PoisonError::into_inner);
        if Self::get().is_ok() {
            return Ok(false);
        }
        let eal = Eal::find()?;
        let segment = Membership::begin(&eal)?;
        let reaper = match Reaper::start(&segment.client) {
            Ok(reaper) => reaper,
            Err(cause) => {
                let _ = segment.end(&eal);
                return Err(format!("cannot start a thread: {cause}").into());
            }
        };
        let plain_slot = SlotId(segment.client.plain_slot().to_bits());
        let lists = Lists::new(&segment.mark.lists);
        let lcores = (0..MAX_LCORE as u32).map(|lcore| PerLcore {
            manage_calls: array::from_fn(|_| 0.into()),
            last_target: array::from_fn(|_| lcore.into()),
        });
        static AT_EXIT: Once = Once::new();
        // SAFETY: the handler does not unwind.
        AT_EXIT.call_once(|| _ = unsafe { libc::atexit(remove_at_exit) });
        let attachment =
            Attachment { reaper, segment, plain_slot, lists, eal, lcores: lcores.collect() };
        CURRENT.store(Box::into_raw(Box::new(attachment)), Release);
        Ok(true)
    }

    /// # Safety
    ///
    /// No `Service` is in use.
    pub unsafe fn finalize() {
        let _changing = CHANGING.lock().unwrap_or_else(PoisonError::into_inner);
        if Self::get().is_ok() {
            // SAFETY: it is the box that `init` made, and the caller vouches that it is unused.
            let attachment = unsafe { Box::from_raw(CURRENT.swap(ptr::null_mut(), Acquire)) };
            let Attachment { reaper, segment, eal, .. } = *attachment;
            drop(reaper);
            if let Err(error) = segment.end(&eal) {
                eal::log(Level::Error, &format!("cannot remove the timers' memory: {error}"));
            }
        }
    }

    #[inline]
    pub fn eal(self) -> &'static Eal {
        &self.attachment.eal
    }

    #[inline]
    pub fn lists(self) -> &'static Lists {
        &self.attachment.lists
    }

    /// The slot of data 0, which is never freed.
    #[inline]
    pub fn plain_slot(self) -> SlotId {
        self.attachment.plain_slot
    }

    /// The slot behind one of DPDK's timer data ids.
    #[inline(always)]
    pub fn slot(self, id: u32) -> Result<SlotId> {
        if id == 0 {
            return Ok(self.plain_slot());
        }
        let slot = self.engine.segment().tables.slots.get(id as usize).and_then(|slot| slot.id());
        slot.filter(|slot| slot.kind() == SlotKind::CallerClock).ok_or(Refusal::NoSuchData)
    }

    pub fn alloc_slot(self) -> Result<u32> {
        let slot = self.engine.registry().allocate_slot(
            "",
            SlotKind::CallerClock,
            AdapterSettings::default(),
        )?;
        let lcores = self.attachment.lcores.iter();
        lcores.for_each(|lcore| lcore.manage_calls[slot.index()].store(0, Relaxed));
        Ok(slot.index() as u32)
    }

    /// Timers still armed are dropped without a look at their structs, which may be gone.
    pub fn free_slot(self, id: u32) -> Result {
        let slot = Some(self.slot(id)?).filter(|_| id != 0).ok_or(Refusal::NoSuchData)?;
        self.engine.free_all(slot)?;
        Ok(self.engine.registry().free_slot(slot)?)
    }

    /// The lcore for a timer that may go to any.
    #[inline(never)]
    pub fn next_lcore(self, slot: SlotId) -> u32 {
        let Some(caller) = self.attachment.lcores.get(eal::lcore() as usize) else {
            return self.eal().lcore_after(eal::ANY_LCORE);
        };
        let last = &caller.last_target[slot.index()];
        let next = self.eal().lcore_after(last.load(Relaxed));
        last.store(next, Relaxed);
        next
    }

    #[inline]
    pub fn count_manage(self, slot: SlotId, lcore: u32) {
        if let Some(lcore) = self.attachment.lcores.get(lcore as usize) {
            let calls = &lcore.manage_calls[slot.index()];
            calls.store(calls.load(Relaxed).wrapping_add(1), Relaxed);
        }
    }

    pub fn statistics(self, slot: SlotId) -> String {
        let segment = self.engine.segment();
        let lists = || (0..LCORES).map(|lcore| segment.list(slot.list(lcore)));
        let reset: u64 = lists().map(|list| list.armed()).fold(0, u64::wrapping_add);
        let stop: u64 = lists().map(|list| list.cancelled()).fold(0, u64::wrapping_add);
        let calls =
            self.attachment.lcores.iter().map(|l| l.manage_calls[slot.index()].load(Relaxed));
        let manage = calls.fold(0, u64::wrapping_add);
        // Failing that, the count is of the timers that this process can see.
        let _ = segment.catch_up();
        let states = segment.states().map(|(_, state)| state);
        let pending = states.filter(|s| s.is(Phase::Pending) && s.list().slot() == slot.index());
        let pending = pending.count();
        format!(
            "Timer statistics:\n  reset = {reset}\n  stop = {stop}\n  manage = {manage}\n  \
             pending = {pending}\n"
        )
    }

    pub fn describe(self, fault: Fault) -> String {
        let client = &self.attachment.segment.client;
        match fault {
            Fault::TimersFull => format!(
                "cannot reset a timer: all {} are in use; start the program with a higher \
                 {CAPACITY_VARIABLE}",
                client.capacity()
            ),
            _ => client.explain::<()>(Err(fault)).err().map(|e| e.to_string()).unwrap_or_default(),
        }
    }
}

/// Few programs finalize, and a segment left behind would hold its pages until the next run. Other
/// threads may still be polling and DPDK may be gone, so this only removes files.
extern "C" fn remove_at_exit() {
    let _ = std::panic::catch_unwind(|| {
        if let (Ok(_changing), Ok(service)) = (CHANGING.try_lock(), Service::get())
            && !service.eal().has_other_primary()
        {
            service.attachment.segment.abandon();
        }
    });
}

//! `struct rte_timer`, and the address by which a record finds it.
//!
//! The status word is the struct's lock. Whoever turns it to `Config` or `Running` may write the
//! other fields, and puts its own name in the padding beside it, so that a death can be told.

use std::ffi::c_void;
use std::mem::offset_of;
use std::ptr;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicPtr, AtomicU64};

use shmtimer_layout::format::{Holder, LATEST, TimerId};

pub type Function = unsafe extern "C" fn(*const Timer, *mut c_void);

#[repr(C)]
pub struct Timer {
    pub expire: AtomicU64,
    unused: [AtomicU64; 4],
    /// The reset under way, written down so that a repair can finish it.
    staged: Staged,
    /// The `Holder` that the record dies with.
    keeper: AtomicU64,
    record: AtomicU64,
    status: AtomicU64,
    pub period: AtomicU64,
    function: AtomicPtr<c_void>,
    pub arg: AtomicPtr<c_void>,
}

#[repr(C)]
struct Staged {
    expire: AtomicU64,
    period: AtomicU64,
    function: AtomicPtr<c_void>,
    arg: AtomicPtr<c_void>,
}

const _: () = assert!(
    size_of::<Timer>() == 120
        && offset_of!(Timer, status) == 88
        && offset_of!(Timer, period) == 96
        && offset_of!(Timer, function) == 104
        && offset_of!(Timer, arg) == 112
);

/// The visible fields that a reset sets.
#[derive(Clone, Copy)]
pub struct Settings {
    pub expire: u64,
    pub period: u64,
    pub function: *mut c_void,
    pub arg: *mut c_void,
}

impl Timer {
    pub fn init(&self) {
        self.record.store(0, Relaxed);
        self.publish(Status::STOPPED);
    }

    #[inline]
    pub fn status(&self) -> Status {
        Status(self.status.load(Acquire))
    }

    #[inline]
    #[must_use]
    pub fn take(&self, seen: Status, new: Status) -> bool {
        self.status.compare_exchange(seen.0, new.0, AcqRel, Relaxed).is_ok()
    }

    /// Lets go of the struct. Once it reads as stopped, the program may free it.
    #[inline]
    pub fn publish(&self, status: Status) {
        self.status.store(status.0, Release);
    }

    #[inline]
    pub fn record(&self) -> TimerId {
        TimerId(self.record.load(Acquire))
    }

    #[inline]
    pub fn keeper(&self) -> Holder {
        Holder(self.keeper.load(Relaxed) as u32)
    }

    #[inline]
    pub fn link(&self, record: TimerId, keeper: Holder) {
        self.keeper.store(keeper.0.into(), Relaxed);
        self.record.store(record.0, Release);
    }

    #[inline]
    pub fn function(&self) -> Option<Function> {
        // SAFETY: the field holds a `rte_timer_cb_t`, which is such a function or null.
        unsafe { std::mem::transmute(self.function.load(Relaxed)) }
    }

    /// The deadline comes first: until the record has it too, a repair ignores the rest.
    #[inline]
    pub fn stage(&self, settings: Settings) {
        self.staged.expire.store(settings.expire, Release);
        self.staged.period.store(settings.period, Release);
        self.staged.function.store(settings.function, Release);
        self.staged.arg.store(settings.arg, Release);
    }

    /// The latest reset, if it is the one that gave a record this deadline.
    pub fn staged_for(&self, deadline: u64) -> Option<Settings> {
        let expire = self.staged.expire.load(Acquire);
        (expire.min(LATEST) == deadline).then(|| Settings {
            expire,
            period: self.staged.period.load(Relaxed),
            function: self.staged.function.load(Relaxed),
            arg: self.staged.arg.load(Relaxed),
        })
    }

    #[inline]
    pub fn apply(&self, settings: Settings) {
        self.expire.store(settings.expire, Relaxed);
        self.period.store(settings.period, Relaxed);
        self.function.store(settings.function, Relaxed);
        self.arg.store(settings.arg, Relaxed);
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum State {
    Stopped,
    Pending,
    Running,
    Config,
}

/// | Bits | |
/// |---|---|
/// | 0 to 15 | DPDK's `state` |
/// | 16 to 31 | DPDK's `owner`: an lcore, or -2 |
/// | 32 to 63 | while `Running` or `Config`, the process that has it |
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Status(u64);

impl Status {
    pub const STOPPED: Self = Self::new(State::Stopped, -2_i16 as u16, Holder::NOBODY);

    #[inline]
    const fn new(state: State, owner: u16, holder: Holder) -> Self {
        Self(state as u64 | (owner as u64) << 16 | (holder.0 as u64) << 32)
    }

    #[inline]
    pub fn pending(lcore: u32) -> Self {
        Self::new(State::Pending, lcore as u16, Holder::NOBODY)
    }

    #[inline]
    pub fn running(lcore: u32, holder: Holder) -> Self {
        Self::new(State::Running, lcore as u16, holder)
    }

    #[inline]
    pub fn configured_by(self, holder: Holder) -> Self {
        Self::new(State::Config, (self.0 >> 16) as u16, holder)
    }

    #[inline(always)]
    pub fn state(self) -> State {
        match self.0 & 3 {
            0 => State::Stopped,
            1 => State::Pending,
            2 => State::Running,
            _ => State::Config,
        }
    }

    /// The process that has the struct, if one has.
    #[inline]
    pub fn holder(self) -> Option<Holder> {
        matches!(self.state(), State::Running | State::Config)
            .then_some(Holder((self.0 >> 32) as u32))
    }
}

/// A record's argument: its struct's address in the low 48 bits, and above them the low half of
/// the `Holder` that armed it, so that a poll knows its own timers without reading more.
#[derive(Clone, Copy)]
pub struct Address(pub u64);

impl Address {
    const BITS: u32 = 48;

    #[inline]
    pub fn new(timer: &Timer, armer: Holder) -> Option<Self> {
        let address = ptr::from_ref(timer).expose_provenance() as u64;
        (address >> Self::BITS == 0).then_some(Self(address | u64::from(armer.0) << Self::BITS))
    }

    #[inline]
    pub fn pointer(self) -> *const Timer {
        ptr::with_exposed_provenance((self.0 & ((1 << Self::BITS) - 1)) as usize)
    }

    #[inline]
    pub fn is_from(self, armer: Holder) -> bool {
        (self.0 >> Self::BITS) as u16 == armer.0 as u16
    }

    /// The armer's entry in the process table.
    pub fn entry(self) -> usize {
        Holder((self.0 >> Self::BITS) as u32).index()
    }

    /// Starts fetching the part of the struct that firing it touches.
    #[inline(always)]
    pub fn prefetch(self) {
        for offset in [offset_of!(Timer, record), offset_of!(Timer, arg)] {
            let address = self.pointer().wrapping_byte_add(offset);
            #[cfg(target_arch = "x86_64")]
            // SAFETY: a prefetch cannot fault, and SSE is part of x86-64.
            unsafe {
                use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
                _mm_prefetch::<_MM_HINT_T0>(address.cast());
            }
            #[cfg(target_arch = "aarch64")]
            // SAFETY: a prefetch cannot fault.
            unsafe {
                std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address, options(readonly, nostack, preserves_flags));
            }
            #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
            let _ = address;
        }
    }
}

//! The one door to shared memory: every read and write is a method of these words.
//!
//! Loom swaps the atomics here and crash tests count the writes here, so both see the real code
//! and neither can miss an access.
//!
//! | Methods | Ordering | For |
//! |---|---|---|
//! | `get`, `set`, `add` | relaxed | data under a lock, and figures for observers |
//! | `load`, `store` | acquire, release | commit points, which also keep a dying process's writes in program order |
//! | `cas`, `swap`, `fetch_*` | sequentially consistent | words that no lock guards |

use std::ops::Deref;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};

#[cfg(loom)]
use loom::sync::atomic;
#[cfg(not(loom))]
use std::sync::atomic;

#[cfg(feature = "crash-points")]
use crate::crash::{before_read, survives_write};

#[cfg(not(feature = "crash-points"))]
#[inline]
fn survives_write() -> bool {
    true
}

#[cfg(not(feature = "crash-points"))]
#[inline]
fn before_read() {}

macro_rules! word {
    ($name:ident, $int:ty, $atomic:ident) => {
        #[derive(Debug, Default)]
        #[repr(transparent)]
        pub struct $name(atomic::$atomic);

        impl $name {
            #[inline]
            pub fn get(&self) -> $int {
                before_read();
                self.0.load(Relaxed)
            }

            #[inline]
            pub fn set(&self, value: $int) {
                if survives_write() {
                    self.0.store(value, Relaxed);
                }
            }

            /// A wrapping addition for the holder of the lock that guards this word.
            #[inline]
            pub fn add(&self, amount: $int) {
                self.set(self.get().wrapping_add(amount));
            }

            /// A wrapping subtraction for the holder of the lock that guards this word.
            #[inline]
            pub fn sub(&self, amount: $int) {
                self.set(self.get().wrapping_sub(amount));
            }

            /// Rust defines only relaxed loads on the read-only mappings of observers, so the
            /// acquire is a fence.
            #[inline]
            pub fn load(&self) -> $int {
                let value = self.get();
                atomic::fence(Acquire);
                value
            }

            #[inline(always)]
            pub fn store(&self, value: $int) {
                if cfg!(loom) {
                    // Loom lets a compare-and-swap outlast a plain store that it did not see.
                    self.0.swap(value, Release);
                } else if survives_write() {
                    self.0.store(value, Release);
                }
            }

            #[inline]
            #[must_use]
            pub fn cas(&self, old: $int, new: $int) -> bool {
                !survives_write() || self.0.compare_exchange(old, new, SeqCst, SeqCst).is_ok()
            }

            #[inline]
            pub fn swap(&self, new: $int) -> $int {
                if survives_write() { self.0.swap(new, SeqCst) } else { self.get() }
            }

            #[inline]
            pub fn fetch_sub(&self, amount: $int) {
                self.fetch_add(amount.wrapping_neg());
            }

            #[inline]
            pub fn fetch_add(&self, amount: $int) {
                if survives_write() {
                    self.0.fetch_add(amount, SeqCst);
                }
            }

            #[inline]
            pub fn fetch_or(&self, bits: $int) {
                if survives_write() {
                    self.0.fetch_or(bits, SeqCst);
                }
            }

            #[inline]
            pub fn fetch_and(&self, bits: $int) {
                if survives_write() {
                    self.0.fetch_and(bits, SeqCst);
                }
            }
        }
    };
}

word!(U8, u8, AtomicU8);
word!(U16, u16, AtomicU16);
word!(U32, u32, AtomicU32);
word!(U64, u64, AtomicU64);

/// Two words that can change in one step.
#[derive(Debug, Default)]
#[repr(C, align(16))]
pub struct Pair {
    first: U64,
    pub second: U64,
}

impl Pair {
    /// Each word as it was at some moment. Only [`Pair::cas`] shows that they belong together.
    #[inline]
    pub fn get(&self) -> (u64, u64) {
        (self.first(), self.second.load())
    }

    /// Applies `change` in one step, and returns the result.
    #[inline]
    pub fn update(&self, change: impl Fn((u64, u64)) -> (u64, u64)) -> (u64, u64) {
        loop {
            let old = self.get();
            if self.cas(old, change(old)) {
                return change(old);
            }
        }
    }

    #[inline]
    pub fn store_first(&self, value: u64) {
        #[cfg(loom)]
        while !self.cas_first(self.first(), value) {}
        #[cfg(not(loom))]
        self.first.store(value);
    }
}

#[cfg(not(loom))]
impl Pair {
    #[inline]
    pub fn first(&self) -> u64 {
        self.first.load()
    }

    #[inline]
    #[must_use]
    pub fn cas_first(&self, old: u64, new: u64) -> bool {
        self.first.cas(old, new)
    }

    /// Sequentially consistent.
    #[inline]
    #[must_use]
    pub fn cas(&self, old: (u64, u64), new: (u64, u64)) -> bool {
        !survives_write() || self.compare_exchange(old, new)
    }

    /// Spelled out, since `portable_atomic` would call through a pointer unless the build may assume
    /// the instruction. All but the very first x86-64 processors have it.
    #[cfg(target_arch = "x86_64")]
    #[inline(always)]
    #[allow(unsafe_code)]
    fn compare_exchange(&self, old: (u64, u64), new: (u64, u64)) -> bool {
        let swapped: u8;
        // SAFETY: `self` is 16 aligned bytes of atomics. The compiler keeps `rbx` for itself, so it
        // is swapped in and out, and the other operands are in fixed registers that cannot be it.
        unsafe {
            std::arch::asm!(
                "xchg rsi, rbx",
                "lock cmpxchg16b xmmword ptr [rdi]",
                "mov rbx, rsi",
                "sete cl",
                in("rdi") self,
                inout("rsi") new.0 => _,
                in("rcx") new.1,
                lateout("cl") swapped,
                inout("rax") old.0 => _,
                inout("rdx") old.1 => _,
                options(nostack),
            );
        }
        swapped != 0
    }

    #[cfg(not(target_arch = "x86_64"))]
    #[inline(always)]
    #[allow(unsafe_code)]
    fn compare_exchange(&self, old: (u64, u64), new: (u64, u64)) -> bool {
        use portable_atomic::AtomicU128;
        const { assert!(AtomicU128::is_always_lock_free() && cfg!(target_endian = "little")) };
        let join = |(first, second): (u64, u64)| u128::from(second) << 64 | u128::from(first);
        // SAFETY: `self` is 16 aligned bytes of atomics, and outlives the reference.
        let both = unsafe { AtomicU128::from_ptr(std::ptr::from_ref(self).cast_mut().cast()) };
        both.compare_exchange(join(old), join(new), SeqCst, SeqCst).is_ok()
    }
}

/// Loom has no such atomic, so the first word is `BUSY` while the two are changing.
#[cfg(loom)]
impl Pair {
    const BUSY: u64 = u64::MAX;

    pub fn first(&self) -> u64 {
        loop {
            match self.first.load() {
                Self::BUSY => relax(),
                first => return first,
            }
        }
    }

    #[must_use]
    pub fn cas_first(&self, old: u64, new: u64) -> bool {
        loop {
            match self.first.0.compare_exchange(old, new, SeqCst, SeqCst) {
                Err(Self::BUSY) => relax(),
                outcome => return outcome.is_ok(),
            }
        }
    }

    #[must_use]
    pub fn cas(&self, old: (u64, u64), new: (u64, u64)) -> bool {
        self.cas_first(old.0, Self::BUSY) && {
            let swapped = self.second.cas(old.1, new.1);
            self.first.swap(if swapped { new.0 } else { old.0 });
            swapped
        }
    }
}

/// Starts a cache line, and shares none with what follows.
#[derive(Debug, Default)]
#[repr(C, align(64))]
pub struct Line<T>(T);

impl<T> Deref for Line<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        &self.0
    }
}

/// Keeps a thread's writes on either side in program order, as a repair will assume. A death is like
/// a signal to that thread, so only the compiler need be told.
#[inline]
pub fn in_order() {
    std::sync::atomic::compiler_fence(SeqCst);
}

/// Keeps earlier writes ahead of later reads. Each use names the fence that it pairs with.
#[inline]
pub fn fence() {
    atomic::fence(SeqCst);
}

/// One turn of a busy wait.
#[inline]
pub fn relax() {
    #[cfg(loom)]
    loom::thread::yield_now();
    #[cfg(not(loom))]
    std::hint::spin_loop();
}

/// Starts fetching the cache line of `item`.
#[inline]
pub fn prefetch<T>(item: &T) {
    prefetch_to::<3, T>(item);
}

/// As [`prefetch`], for one of dozens. The first-level cache has room for only a few misses at a
/// time, so these stop at the second.
#[inline]
pub fn prefetch_in_bulk<T>(item: &T) {
    prefetch_to::<2, T>(item);
}

/// As [`prefetch`], for a line that another core wrote last and this one is about to.
#[inline(always)]
#[allow(unsafe_code)]
pub fn prefetch_for_write<T>(item: &T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch cannot fault, and processors without this one treat it as no operation.
    unsafe {
        std::arch::asm!("prefetchw [{}]", in(reg) item, options(readonly, nostack, preserves_flags));
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: a prefetch cannot fault.
    unsafe {
        std::arch::asm!("prfm pstl1keep, [{}]", in(reg) item, options(readonly, nostack, preserves_flags));
    }
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    let _ = item;
}

/// `LOCALITY` is 3 for the first-level cache, and 2 for the second.
#[inline(always)]
#[allow(unsafe_code)]
fn prefetch_to<const LOCALITY: i32, T>(item: &T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch cannot fault, and SSE is part of x86-64.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<LOCALITY>(std::ptr::from_ref(item).cast());
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: a prefetch cannot fault.
    unsafe {
        std::arch::asm!(
            "prfm pldl{level}keep, [{item}]",
            level = const 4 - LOCALITY,
            item = in(reg) item,
            options(readonly, nostack, preserves_flags),
        );
    }
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    let _ = item;
}

/// `u64::count_ones`, which takes a dozen instructions where `popcnt` cannot be assumed.
#[cfg(all(target_arch = "x86_64", not(target_feature = "popcnt")))]
#[inline(always)]
#[allow(unsafe_code)]
pub fn count_ones(bits: u64) -> usize {
    // Cheaper to test than the standard library's cache of features.
    static HAS_POPCNT: std::sync::atomic::AtomicBool = std::sync::atomic::AtomicBool::new(false);

    #[cold]
    #[inline(never)]
    fn detect_and_count(bits: u64) -> usize {
        if is_x86_feature_detected!("popcnt") {
            HAS_POPCNT.store(true, Relaxed);
        }
        bits.count_ones() as usize
    }

    if !HAS_POPCNT.load(Relaxed) {
        return detect_and_count(bits);
    }
    let mut count = bits as usize;
    // SAFETY: the processor has the instruction, which changes only this register and flags.
    unsafe { std::arch::asm!("popcnt {0}, {0}", inout(reg) count, options(pure, nomem, nostack)) };
    count
}

#[cfg(not(all(target_arch = "x86_64", not(target_feature = "popcnt"))))]
#[inline]
pub fn count_ones(bits: u64) -> usize {
    bits.count_ones() as usize
}

/// An array that has a `Default` at any length, which loom needs to build a segment.
#[derive(Debug)]
#[repr(transparent)]
pub struct Array<T, const N: usize>([T; N]);

impl<T: Default, const N: usize> Default for Array<T, N> {
    fn default() -> Self {
        Self(std::array::from_fn(|_| T::default()))
    }
}

impl<T, const N: usize> Deref for Array<T, N> {
    type Target = [T; N];

    #[inline]
    fn deref(&self) -> &[T; N] {
        &self.0
    }
}

/// The positions of the set bits of a word, lowest first.
#[derive(Clone, Copy)]
pub struct Bits<T>(pub T);

macro_rules! bits {
    ($int:ty) => {
        impl Iterator for Bits<$int> {
            type Item = usize;

            #[inline(always)]
            fn next(&mut self) -> Option<usize> {
                (self.0 != 0).then(|| {
                    let position = self.0.trailing_zeros();
                    self.0 &= self.0 - 1;
                    position as usize
                })
            }
        }
    };
}

bits!(u64);
bits!(u128);

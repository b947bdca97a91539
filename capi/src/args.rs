//! Reading C's arguments and writing its results.

use std::ffi::{CStr, OsStr, c_char, c_int};
use std::mem::MaybeUninit;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::{Duration, Instant};
use std::{ptr, slice};

use libc::EINVAL;

use crate::error::{Failure, Result};

/// No struct grows beyond this, so a larger `size` was never set.
const LARGEST_STRUCT: usize = 4096;
/// How often a wait looks whether its handle has been closed.
const WAIT_SLICE: Duration = Duration::from_millis(250);

/// A struct to which later releases may add fields.
///
/// # Safety
///
/// It is `repr(C)`, starts with a `usize` that gives its size, has no padding, and is valid for
/// any bytes.
pub(crate) unsafe trait Growing: Sized {
    const NAME: &str;
    /// Its size in the first release, which stays acceptable.
    const FIRST_SIZE: usize;

    /// Copies the caller's struct. The fields that it lacks, all if it is null, are zero.
    ///
    /// # Safety
    ///
    /// The pointer contract.
    #[inline(always)]
    unsafe fn read_or_zero(from: *const Self) -> Result<Self> {
        // SAFETY: as for this function, and any bytes are valid.
        unsafe {
            match Self::exact(from) {
                Some(given) => Ok(ptr::read(given)),
                None if from.is_null() => Ok(MaybeUninit::zeroed().assume_init()),
                None => Self::read_resized(from),
            }
        }
    }

    /// The caller's struct, if it has just the fields of this release.
    ///
    /// # Safety
    ///
    /// The pointer contract, for all of `'a`.
    #[inline]
    unsafe fn exact<'a>(from: *const Self) -> Option<&'a Self> {
        // SAFETY: the size comes first, and says whether the rest is there.
        unsafe {
            (!from.is_null() && from.cast::<usize>().read() == size_of::<Self>()).then(|| &*from)
        }
    }

    /// # Safety
    ///
    /// The pointer contract.
    #[inline(never)]
    unsafe fn read_resized(from: *const Self) -> Result<Self> {
        let mut copy = MaybeUninit::<Self>::zeroed();
        // SAFETY: the caller's struct has `size` bytes, and `copy` at least `known`.
        let unknown = unsafe {
            let size = Self::size_at(from)?;
            let known = size.min(size_of::<Self>());
            ptr::copy_nonoverlapping(from.cast::<u8>(), copy.as_mut_ptr().cast(), known);
            slice::from_raw_parts(from.cast::<u8>().add(known), size - known)
        };
        if unknown.iter().any(|&byte| byte != 0) {
            let (name, cure) = (Self::NAME, "zero it, or install a newer libshmtimer");
            let why = format_args!("`{name}` sets a field that this release lacks; {cure}");
            return Err(Failure::new(libc::E2BIG, why));
        }
        // SAFETY: any bytes are valid.
        Ok(unsafe { copy.assume_init() })
    }

    /// [`Growing::read_or_zero`], refusing null.
    ///
    /// # Safety
    ///
    /// The pointer contract.
    #[inline(always)]
    unsafe fn read(from: *const Self) -> Result<Self> {
        if from.is_null() {
            return Err(Failure::null(Self::NAME));
        }
        // SAFETY: as for this function.
        unsafe { Self::read_or_zero(from) }
    }

    /// Fills the caller's struct but for its `size`, with zero in the fields that we lack.
    ///
    /// # Safety
    ///
    /// The pointer contract.
    unsafe fn write(self, to: *mut Self) -> Result<()> {
        // SAFETY: the caller's struct has `size` bytes, and no more are written.
        unsafe {
            let size = Self::size_at(to)?;
            to.cast::<u8>().write_bytes(0, size);
            to.cast::<u8>().copy_from((&raw const self).cast(), size.min(size_of::<Self>()));
            to.cast::<usize>().write(size);
        }
        Ok(())
    }

    /// The `size` of the caller's struct, if that is there and makes sense.
    ///
    /// # Safety
    ///
    /// The pointer contract.
    #[inline(always)]
    unsafe fn size_at(at: *const Self) -> Result<usize> {
        const { assert!(Self::FIRST_SIZE <= size_of::<Self>()) };
        if at.is_null() {
            return Err(Failure::null(Self::NAME));
        }
        // SAFETY: the size comes first.
        let size = unsafe { at.cast::<usize>().read() };
        if (Self::FIRST_SIZE..=LARGEST_STRUCT).contains(&size) {
            return Ok(size);
        }
        let why = format_args!("`{}->size` is {size}; set it to the struct's sizeof", Self::NAME);
        Err(Failure::new(EINVAL, why))
    }
}

#[inline]
pub(crate) fn required<T>(pointer: Option<T>, name: &str) -> Result<T> {
    pointer.ok_or_else(|| Failure::null(name))
}

/// Writes an output that may be null.
#[inline]
pub(crate) fn give_if_wanted<T>(output: Option<&mut MaybeUninit<T>>, value: T) {
    if let Some(output) = output {
        output.write(value);
    }
}

/// Writes `bytes` and a NUL to the argument `name`, and returns how many `bytes` there are.
///
/// # Safety
///
/// The pointer contract, with `size` bytes at `to`.
pub(crate) unsafe fn give_bytes(
    bytes: &[u8],
    name: &str,
    to: *mut c_char,
    size: usize,
) -> Result<c_int> {
    if to.is_null() {
        return Err(Failure::null(name));
    }
    if size <= bytes.len() {
        let why = format_args!("the {name} needs {} bytes, not {size}; give more", bytes.len() + 1);
        return Err(Failure::new(libc::ERANGE, why));
    }
    // SAFETY: there are `size` bytes, which is enough.
    unsafe {
        to.copy_from(bytes.as_ptr().cast(), bytes.len());
        to.add(bytes.len()).write(0);
    }
    Ok(bytes.len() as c_int)
}

#[inline]
pub(crate) fn flag(is_set: bool, flag: u64) -> u64 {
    if is_set { flag } else { 0 }
}

#[inline]
pub(crate) fn check_flags(flags: u64, known: u64) -> Result<()> {
    if flags & !known == 0 { Ok(()) } else { Err(Failure::unknown("flags", flags)) }
}

/// # Safety
///
/// The pointer contract, with `count` items at `timers`, for all of `'a`.
#[inline(always)]
pub(crate) unsafe fn burst<'a, T>(timers: *const T, count: usize) -> Result<&'a [T]> {
    if timers.is_null() {
        return Err(Failure::null("timers"));
    }
    if c_int::try_from(count).is_err() {
        let why = format_args!("a burst has at most INT_MAX timers, not {count}; split it");
        return Err(Failure::new(EINVAL, why));
    }
    // SAFETY: as for this function.
    Ok(unsafe { slice::from_raw_parts(timers, count) })
}

/// A duration for which zero means the default.
#[inline]
pub(crate) fn duration_if_set(nanos: u64) -> Option<Duration> {
    (nanos != 0).then(|| Duration::from_nanos(nanos))
}

/// # Safety
///
/// The pointer contract, for all of `'a`.
pub(crate) unsafe fn path<'a>(path: *const c_char) -> Option<&'a Path> {
    // SAFETY: it is a C string.
    let path = (!path.is_null()).then(|| unsafe { CStr::from_ptr(path) })?;
    Some(Path::new(OsStr::from_bytes(path.to_bytes())))
}

/// # Safety
///
/// The pointer contract, for all of `'a`.
pub(crate) unsafe fn text<'a>(text: *const c_char, name: &str) -> Result<Option<&'a str>> {
    let bad = || Failure::new(EINVAL, format_args!("`{name}` is not UTF-8; encode it so"));
    // SAFETY: as for this function.
    unsafe { path(text) }.map(|text| text.to_str().ok_or_else(bad)).transpose()
}

/// # Safety
///
/// The pointer contract, for all of `'a`.
pub(crate) unsafe fn name<'a>(name: *const c_char) -> Result<&'a str> {
    // SAFETY: as for this function.
    required(unsafe { text(name, "name") }?, "name")
}

/// Calls `wait` with short time-outs until it gives something or `timeout_ns` has passed.
#[inline(always)]
pub(crate) fn wait_in_slices<T>(
    timeout_ns: u64,
    mut wait: impl FnMut(Duration) -> Result<Option<T>>,
) -> Result<Option<T>> {
    // The first is zero, so whatever is ready already costs no reading of the clock.
    let (mut slice, mut start) = (Duration::ZERO, None);
    loop {
        let found = wait(slice)?;
        if found.is_some() || timeout_ns == 0 {
            return Ok(found);
        }
        let elapsed = start.get_or_insert_with(Instant::now).elapsed();
        let Some(left) = Duration::from_nanos(timeout_ns).checked_sub(elapsed) else {
            return Ok(None);
        };
        slice = left.min(WAIT_SLICE);
    }
}

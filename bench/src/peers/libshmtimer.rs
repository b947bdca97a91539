//! Opens a shim that calls `libshmtimer.so`.
//!
//! The library is opened at run time, so that the benchmark builds without it. A call goes through
//! one pointer, as it does in a program that was linked to it.

use std::ffi::{CStr, CString, c_char};
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;

use anyhow::{Result, bail};

use super::shmtimer::core_list;

const FILE: &str = "libshmtimer.so";

/// Calls `shim` with three C strings: the library's path, `prefix`, and a core list of `lcores`.
///
/// # Safety
/// `shim` must return null, or a C string that says what went wrong.
pub unsafe fn open(
    prefix: &str,
    lcores: Range<usize>,
    shim: impl FnOnce(*const c_char, *const c_char, *const c_char) -> *const c_char,
) -> Result<()> {
    let path = CString::new(super::directory_of(FILE)?.join(FILE).as_os_str().as_bytes())?;
    let (prefix, lcores) = (CString::new(prefix)?, CString::new(core_list(lcores)?)?);
    let error = shim(path.as_ptr(), prefix.as_ptr(), lcores.as_ptr());
    if !error.is_null() {
        // SAFETY: the caller vouches for it.
        bail!("cannot attach from C: {}", unsafe { CStr::from_ptr(error) }.to_string_lossy());
    }
    Ok(())
}

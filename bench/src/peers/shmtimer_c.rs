//! A subscriber in C, which calls `shmtimer_recv_batch` and `shmtimer_recv` in `libshmtimer.so`.
//!
//! The library is opened at run time, so that the benchmark builds without it. A call goes through
//! one pointer, as it does in a program that was linked to it.

use std::ffi::{CStr, CString, c_char};
use std::os::unix::ffi::OsStrExt;

use anyhow::{Result, bail};

use crate::clock::{self, CycleRate};
use crate::interface::{BATCH, Subscriber};

unsafe extern "C" {
    fn bench_c_open(path: *const c_char, prefix: *const c_char, count: usize) -> *const c_char;
    fn bench_c_close();
    fn bench_c_arm_at(timer: u32, deadline: u64);
    fn bench_c_receive_batch(received: *mut u32, limit: usize) -> usize;
    fn bench_c_receive_one(received: *mut u32) -> usize;
}

/// Proof that the shim is open.
pub struct CSubscriber(());

impl Subscriber for CSubscriber {
    fn attach(prefix: &str, count: usize) -> Result<Self> {
        let path = super::directory_of("libshmtimer.so")?.join("libshmtimer.so");
        let (path, prefix) = (CString::new(path.as_os_str().as_bytes())?, CString::new(prefix)?);
        // SAFETY: both are C strings.
        let error = unsafe { bench_c_open(path.as_ptr(), prefix.as_ptr(), count) };
        if !error.is_null() {
            // SAFETY: an error from the shim is a C string.
            let error = unsafe { CStr::from_ptr(error) }.to_string_lossy();
            bail!("cannot subscribe from C: {error}");
        }
        Ok(Self(()))
    }

    #[inline]
    fn now(&self) -> u64 {
        clock::now()
    }

    fn rate(&self) -> CycleRate {
        CycleRate::NANOSECONDS
    }

    #[inline]
    fn arm_at(&self, timer: u32, deadline: u64) -> u64 {
        // SAFETY: the shim is open, and the library checks the id.
        unsafe { bench_c_arm_at(timer, deadline) };
        deadline
    }

    fn batches(&self) -> impl FnMut(&mut Vec<u32>) {
        // SAFETY: the shim is open, and writes no more than its limit.
        |received| unsafe {
            super::append_from_c(received, BATCH, |room| bench_c_receive_batch(room, BATCH));
        }
    }

    #[inline]
    fn receive_one(&self, received: &mut Vec<u32>) {
        // SAFETY: the shim is open, and writes at most one.
        unsafe { super::append_from_c(received, 1, |room| bench_c_receive_one(room)) };
    }
}

impl Drop for CSubscriber {
    fn drop(&mut self) {
        // SAFETY: the shim is open, and nothing uses it after this.
        unsafe { bench_c_close() };
    }
}

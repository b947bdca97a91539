//! The functions of `rte_timer.h`. Their safety rules are that header's: pointers are valid or
//! null, and an armed timer stays where it is. `docs/dpdk.md` lists what differs from DPDK.

use std::ffi::{c_int, c_uint, c_void};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use std::{hint, slice, thread};

use libc::FILE;

use crate::callback::Callback;
use crate::eal::{self, Level};
use crate::lists::MAX_LCORE;
use crate::refusal::{Refusal, Result};
use crate::service::Service;
use crate::timer::{Settings, State, Timer};

const PERIODICAL: c_uint = 1;

/// Runs `call`, and gives `fallback` if it panics.
#[inline(always)]
fn contain<T>(fallback: T, call: impl FnOnce() -> T) -> T {
    catch_unwind(AssertUnwindSafe(call)).unwrap_or(fallback)
}

/// The return code of a call that needs the service.
#[inline(always)]
fn serve(call: impl FnOnce(Service) -> Result) -> c_int {
    contain(-1, || Service::get().and_then(call).map_or_else(Refusal::report, |()| 0))
}

/// Repeats `attempt` until it succeeds or never can. With no code to return, it logs all but a
/// busy timer.
fn insist(attempt: impl Fn(Service) -> Result) {
    contain((), || {
        for round in 0_u64.. {
            match Service::get().and_then(&attempt) {
                Ok(()) => return,
                Err(Refusal::Busy) if round < 1000 => hint::spin_loop(),
                Err(Refusal::Busy) => thread::yield_now(),
                Err(refusal) if refusal.may_pass() => {
                    refusal.log();
                    thread::sleep(Duration::from_millis(1));
                }
                Err(refusal) => return refusal.log(),
            }
        }
    });
}

#[inline]
fn own_lcore() -> Result<u32> {
    match eal::lcore() {
        eal::ANY_LCORE => Err(Refusal::NotAnLcore),
        lcore => Ok(lcore),
    }
}

/// # Safety
///
/// `lcores` is null, or has `count` elements.
#[inline(always)]
unsafe fn lcore_list<'a>(lcores: *const c_uint, count: c_int) -> Result<&'a [c_uint]> {
    let lcores = match count {
        ..=0 => &[],
        _ if lcores.is_null() => return Err(Refusal::Null),
        // SAFETY: the caller vouches for the array.
        _ => unsafe { slice::from_raw_parts(lcores, count as usize) },
    };
    let valid = lcores.iter().all(|&lcore| (lcore as usize) < MAX_LCORE);
    if valid { Ok(lcores) } else { Err(Refusal::NoSuchLcore) }
}

#[inline]
fn settings(ticks: u64, kind: c_uint, function: *mut c_void, arg: *mut c_void) -> Settings {
    let period = if kind == PERIODICAL { ticks } else { 0 };
    Settings { expire: eal::cycles().saturating_add(ticks), period, function, arg }
}

/// Once in each process, and a secondary may be first. Again gives `-EALREADY`. Its thread runs on
/// DPDK's control CPUs.
#[unsafe(no_mangle)]
extern "C" fn rte_timer_subsystem_init() -> c_int {
    contain(-libc::ENOMEM, || match Service::init() {
        Ok(true) => 0,
        Ok(false) => -libc::EALREADY,
        Err(error) => {
            eal::log(Level::Error, &format!("cannot initialise timers: {error}"));
            -libc::ENOMEM
        }
    })
}

/// The last one frees everything, and init may follow. A dead process does not count as a user.
#[unsafe(no_mangle)]
unsafe extern "C" fn rte_timer_subsystem_finalize() {
    contain((), || {
        if Callback::is_under_way() {
            return eal::log(Level::Error, "a timer's callback cannot finalize timers; ignored");
        }
        // SAFETY: this thread is in no poll, and the program keeps its others out.
        unsafe { Service::finalize() }
    });
}

/// Takes the lowest free id of 64, or gives `-ENOSPC`; `-ENOMEM` before init. `id` may be null.
#[unsafe(no_mangle)]
unsafe extern "C" fn rte_timer_data_alloc(id: *mut u32) -> c_int {
    if Service::get().is_err() {
        return -libc::ENOMEM;
    }
    serve(|service| {
        let allocated = service.alloc_slot()?;
        if !id.is_null() {
            // SAFETY: the caller vouches for the pointer.
            unsafe { id.write(allocated) };
        }
        Ok(())
    })
}

/// Gives `-EINVAL` for an id that is not allocated. The structs of the timers that it drops are not
/// touched, and read as pending until they are stopped or reset.
#[unsafe(no_mangle)]
extern "C" fn rte_timer_data_dealloc(id: u32) -> c_int {
    serve(|service| service.free_slot(id))
}

/// Marks the timer stopped. All zeroes will do as well.
#[unsafe(no_mangle)]
extern "C" fn rte_timer_init(timer: Option<&Timer>) {
    let Some(timer) = timer else { return };
    if Callback::is_for(timer) {
        Callback::let_go();
    }
    timer.init();
}

/// Gives 0; -1 while the timer is running or being configured elsewhere; `-EINVAL` before init.
/// `LCORE_ID_ANY` goes round the process's lcores. Periodic with 0 ticks is a one-shot.
#[unsafe(no_mangle)]
extern "C" fn rte_timer_reset(
    timer: Option<&Timer>,
    ticks: u64,
    kind: c_uint,
    lcore: c_uint,
    function: *mut c_void,
    arg: *mut c_void,
) -> c_int {
    serve(|service| reset(service, 0, timer, lcore, settings(ticks, kind, function, arg)))
}

/// As [`rte_timer_reset`], with `-EINVAL` for a bad data id.
#[unsafe(no_mangle)]
extern "C" fn rte_timer_alt_reset(
    data: u32,
    timer: Option<&Timer>,
    ticks: u64,
    kind: c_uint,
    lcore: c_uint,
    function: *mut c_void,
    arg: *mut c_void,
) -> c_int {
    serve(|service| reset(service, data, timer, lcore, settings(ticks, kind, function, arg)))
}

/// Retries until done. While the segment is full it sleeps between tries, and logs why.
#[unsafe(no_mangle)]
extern "C" fn rte_timer_reset_sync(
    timer: Option<&Timer>,
    ticks: u64,
    kind: c_uint,
    lcore: c_uint,
    function: *mut c_void,
    arg: *mut c_void,
) {
    insist(|service| reset(service, 0, timer, lcore, settings(ticks, kind, function, arg)));
}

#[inline(always)]
fn reset(service: Service, data: u32, timer: Option<&Timer>, lcore: u32, to: Settings) -> Result {
    service.reset(service.slot(data)?, timer.ok_or(Refusal::Null)?, lcore, to)
}

/// Gives 0, also for a stopped timer, or fails as a reset does. A callback may stop its own timer
/// and then free it.
#[unsafe(no_mangle)]
extern "C" fn rte_timer_stop(timer: Option<&Timer>) -> c_int {
    serve(|service| service.stop(timer.ok_or(Refusal::Null)?))
}

/// As [`rte_timer_stop`], with `-EINVAL` for a bad data id.
#[unsafe(no_mangle)]
extern "C" fn rte_timer_alt_stop(data: u32, timer: Option<&Timer>) -> c_int {
    serve(|service| service.slot(data).and_then(|_| service.stop(timer.ok_or(Refusal::Null)?)))
}

/// Retries until done. Before init it logs and returns.
#[unsafe(no_mangle)]
extern "C" fn rte_timer_stop_sync(timer: Option<&Timer>) {
    insist(|service| service.stop(timer.ok_or(Refusal::Null)?));
}

/// Gives 1 only while the timer is pending, so 0 in its callback.
#[unsafe(no_mangle)]
extern "C" fn rte_timer_pending(timer: Option<&Timer>) -> c_int {
    let is_pending = |timer: &Timer| match Service::get() {
        Ok(service) => service.is_pending(timer),
        Err(_) => timer.status().state() == State::Pending,
    };
    contain(false, || timer.is_some_and(is_pending)).into()
}

/// Reads the clock once, and fires all that is due on the caller's list, in deadline order. Each
/// timer is pending until its own turn. A late periodic timer gets every tick, one a call.
#[unsafe(no_mangle)]
unsafe extern "C" fn rte_timer_manage() -> c_int {
    if Service::get().is_ok_and(|service| service.skip_manage(eal::lcore())) {
        0
    } else {
        // SAFETY: as for this function.
        unsafe { manage() }
    }
}

/// It is apart so that an idle poll pays for none of it.
#[inline(never)]
unsafe extern "C" fn manage() -> c_int {
    serve(|service| {
        let (slot, lcore) = (service.plain_slot(), own_lcore()?);
        service.count_manage(slot, lcore);
        service.manage(slot, &[lcore], |timer| {
            if let Some(function) = timer.function() {
                // SAFETY: the program gave this function for this timer and argument.
                unsafe { function(timer, timer.arg.load(Relaxed)) };
            }
        })
    })
}

/// Merges the given lists by deadline, or takes the caller's for null. A periodic timer goes on in
/// the caller's list. A thread with no lcore may poll lists that it names, and periodic timers then
/// stay in theirs.
#[unsafe(no_mangle)]
unsafe extern "C" fn rte_timer_alt_manage(
    data: u32,
    lcores: *const c_uint,
    count: c_int,
    function: Option<unsafe extern "C" fn(*const Timer)>,
) -> c_int {
    serve(|service| {
        let (slot, function) = (service.slot(data)?, function.ok_or(Refusal::Null)?);
        let lcores = if lcores.is_null() {
            &[own_lcore()?]
        } else {
            // SAFETY: the caller vouches for the array.
            unsafe { lcore_list(lcores, count) }?
        };
        lcores.first().into_iter().for_each(|&lcore| service.count_manage(slot, lcore));
        // SAFETY: the program gave this function for the timers of these lists.
        service.manage(slot, lcores, |timer| unsafe { function(timer) })
    })
}

/// Goes list by list, earliest first. The callback may free the timer.
#[unsafe(no_mangle)]
unsafe extern "C" fn rte_timer_stop_all(
    data: u32,
    lcores: *const c_uint,
    count: c_int,
    function: Option<unsafe extern "C" fn(*const Timer, *mut c_void)>,
    arg: *mut c_void,
) -> c_int {
    serve(|service| {
        let slot = service.slot(data)?;
        // SAFETY: the program gave this function for this argument and the timers of these lists.
        let stopped = |timer: &Timer| function.into_iter().for_each(|f| unsafe { f(timer, arg) });
        // SAFETY: the caller vouches for the array.
        let lcores = unsafe { lcore_list(lcores, count) }?;
        lcores.iter().try_for_each(|&lcore| service.stop_all(slot, lcore, stopped))
    })
}

/// The ticks to the caller's next deadline in data 0; 0 if that is due; `-ENOENT` if there is none.
#[unsafe(no_mangle)]
extern "C" fn rte_timer_next_ticks() -> i64 {
    let next = || {
        let service = Service::get()?;
        Ok(service
            .engine
            .next_deadline(service.plain_slot(), service.lists().set_of(own_lcore()?)?)?)
    };
    contain(-i64::from(libc::EINVAL), || match next() {
        Ok(Some(next)) => next.saturating_sub(eal::cycles()).try_into().unwrap_or(i64::MAX),
        Ok(None) => -i64::from(libc::ENOENT),
        Err(refusal) => Refusal::report(refusal).into(),
    })
}

/// Writes four counts. `reset` includes periodic reloads, `stop` counts only timers that were
/// pending, and `manage` only this process's calls. For `pending` it reads every record.
#[unsafe(no_mangle)]
unsafe extern "C" fn rte_timer_dump_stats(stream: *mut FILE) -> c_int {
    // SAFETY: the caller vouches for the stream.
    unsafe { dump_stats(0, stream) }
}

/// As [`rte_timer_dump_stats`], for any data id.
#[unsafe(no_mangle)]
unsafe extern "C" fn rte_timer_alt_dump_stats(data: u32, stream: *mut FILE) -> c_int {
    // SAFETY: the caller vouches for the stream.
    unsafe { dump_stats(data, stream) }
}

unsafe fn dump_stats(data: u32, stream: *mut FILE) -> c_int {
    serve(|service| {
        let text = service.statistics(service.slot(data)?);
        if stream.is_null() {
            return Err(Refusal::Null);
        }
        // SAFETY: the text has that many bytes, and the caller vouches for the stream.
        unsafe { libc::fwrite(text.as_ptr().cast(), 1, text.len(), stream) };
        Ok(())
    })
}

//! What is asked of DPDK's environment abstraction layer.
//!
//! Symbols are looked up at run time, so the library builds without DPDK, and does no harm when
//! `LD_PRELOAD` carries it into a shell.

use std::cell::Cell;
use std::ffi::{CStr, CString, OsStr, c_char, c_int, c_uint, c_void};
use std::io::{self, IoSliceMut, Write};
use std::mem::transmute_copy;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::ptr::{self, NonNull};

use libc::{pthread_attr_t, pthread_t};
use nix::errno::Errno;
use nix::sys::uio::{RemoteIoVec, process_vm_readv};
use nix::unistd::Pid;
use shmtimer_linux::Relay;

use crate::mark::Mark;

/// `LCORE_ID_ANY`: the lcore of a thread that has none, and "the next one" in a reset.
pub const ANY_LCORE: u32 = u32::MAX;

const LCORE_ID: &CStr = c"per_lcore__lcore_id";
const MARK: &CStr = c"shmtimer";

type MessageHandler = extern "C" fn(*const c_void, *const c_void) -> c_int;

/// The start of `struct rte_memzone`.
#[repr(C, packed)]
struct Memzone {
    name: [c_char; 32],
    iova: u64,
    address: *mut c_void,
    len: usize,
}

pub struct Eal {
    runtime_dir: unsafe extern "C" fn() -> *const c_char,
    lcore_count: extern "C" fn() -> c_uint,
    add_handler: unsafe extern "C" fn(*const c_char, MessageHandler) -> c_int,
    remove_handler: unsafe extern "C" fn(*const c_char),
    process_type: extern "C" fn() -> c_int,
    primary_is_alive: unsafe extern "C" fn(*const c_char) -> c_int,
    has_huge_pages: extern "C" fn() -> c_int,
    next_lcore: extern "C" fn(c_uint, c_int, c_int) -> c_uint,
    memory_of: extern "C" fn(*const c_void) -> *const c_void,
    find_zone: unsafe extern "C" fn(*const c_char) -> *const Memzone,
    reserve_zone: unsafe extern "C" fn(*const c_char, usize, c_int, c_uint) -> *const Memzone,
    free_zone: unsafe extern "C" fn(*const Memzone) -> c_int,
}

/// # Safety
///
/// `T` is a pointer of the type that `name` has.
unsafe fn symbol<T>(name: &CStr) -> Result<T, String> {
    const { assert!(size_of::<T>() == size_of::<*mut c_void>()) };
    // SAFETY: the name is a C string.
    let address = NonNull::new(unsafe { libc::dlsym(libc::RTLD_DEFAULT, name.as_ptr()) });
    let address = address.ok_or_else(|| {
        format!(
            "this program exports no {name:?}; link it with DPDK's shared libraries, or with \
             -Wl,--export-dynamic"
        )
    })?;
    // SAFETY: the caller vouches for the type.
    Ok(unsafe { transmute_copy(&address) })
}

impl Eal {
    pub fn find() -> Result<Self, String> {
        // SAFETY: the types are those of DPDK's headers.
        unsafe {
            symbol::<*const u32>(LCORE_ID)?;
            Ok(Self {
                runtime_dir: symbol(c"rte_eal_get_runtime_dir")?,
                lcore_count: symbol(c"rte_lcore_count")?,
                add_handler: symbol(c"rte_mp_action_register")?,
                remove_handler: symbol(c"rte_mp_action_unregister")?,
                process_type: symbol(c"rte_eal_process_type")?,
                primary_is_alive: symbol(c"rte_eal_primary_proc_alive")?,
                has_huge_pages: symbol(c"rte_eal_has_hugepages")?,
                next_lcore: symbol(c"rte_get_next_lcore")?,
                memory_of: symbol(c"rte_mem_virt2memseg_list")?,
                find_zone: symbol(c"rte_memzone_lookup")?,
                reserve_zone: symbol(c"rte_memzone_reserve")?,
                free_zone: symbol(c"rte_memzone_free")?,
            })
        }
    }

    pub fn has_started(&self) -> bool {
        (self.lcore_count)() != 0
    }

    /// Its name is the `--file-prefix`. Under `--no-shconf` it need not exist, and may be empty.
    pub fn runtime_dir(&self) -> PathBuf {
        // SAFETY: it returns a static C string.
        OsStr::from_bytes(unsafe { CStr::from_ptr((self.runtime_dir)()) }.to_bytes()).into()
    }

    /// False under `--no-shconf`, which DPDK reveals only by refusing message handlers.
    pub fn admits_secondaries(&self) -> bool {
        extern "C" fn ignore(_message: *const c_void, _peer: *const c_void) -> c_int {
            0
        }
        // SAFETY: the name is a C string, and the handler has the type of `rte_mp_t`.
        unsafe {
            let accepted = (self.add_handler)(MARK.as_ptr(), ignore) == 0;
            (self.remove_handler)(MARK.as_ptr());
            accepted
        }
    }

    /// Whether a primary is running in another run's runtime directory.
    pub fn has_primary_in(&self, runtime_dir: &Path) -> bool {
        let config = CString::new(runtime_dir.join("config").into_os_string().into_vec());
        // SAFETY: the path is a C string.
        config.is_ok_and(|config| unsafe { (self.primary_is_alive)(config.as_ptr()) } != 0)
    }

    /// Whether this is a secondary whose primary is running.
    pub fn has_other_primary(&self) -> bool {
        const PRIMARY: c_int = 0;
        // SAFETY: null stands for this run's own configuration file.
        (self.process_type)() != PRIMARY && unsafe { (self.primary_is_alive)(ptr::null()) } != 0
    }

    pub fn has_huge_pages(&self) -> bool {
        (self.has_huge_pages)() != 0
    }

    /// This process's next lcore, going round. After [`ANY_LCORE`] comes the first.
    pub fn lcore_after(&self, lcore: u32) -> u32 {
        (self.next_lcore)(lcore, 0, 1)
    }

    /// Whether there is memory behind `item` in this process. In doubt, there is.
    pub fn is_mapped<T>(&self, item: *const T) -> bool {
        !(self.memory_of)(item.cast()).is_null() || {
            let (base, len) = (item.addr(), size_of::<T>());
            let mut copy = vec![0; len];
            let into = &mut [IoSliceMut::new(&mut copy)];
            match process_vm_readv(Pid::this(), into, &[RemoteIoVec { base, len }]) {
                Ok(read) => read == len,
                Err(cause) => cause != Errno::EFAULT,
            }
        }
    }

    /// The run's mark, which is made if there is none. The caller holds the run's lock.
    ///
    /// # Safety
    ///
    /// The result is not used after [`Self::remove_mark`], in any process.
    pub unsafe fn mark(&self) -> Option<&'static Mark> {
        const ANY_SOCKET: c_int = -1;
        let mark_in = |zone: *const Memzone| {
            // SAFETY: DPDK returns a zone or null. Zones start on cache lines, and any bytes are a
            // `Mark`.
            let zone = unsafe { zone.as_ref() }.filter(|zone| { zone.len } >= size_of::<Mark>())?;
            // SAFETY: as above.
            unsafe { zone.address.cast::<Mark>().as_ref() }
        };
        // SAFETY: the name is a C string.
        unsafe {
            mark_in((self.find_zone)(MARK.as_ptr())).or_else(|| {
                let zone = (self.reserve_zone)(MARK.as_ptr(), size_of::<Mark>(), ANY_SOCKET, 0);
                mark_in(zone).inspect(|mark| mark.clear())
            })
        }
    }

    pub fn remove_mark(&self) {
        // SAFETY: the name is a C string, and freeing no zone is only an error.
        unsafe { (self.free_zone)((self.find_zone)(MARK.as_ptr())) };
    }
}

/// Starts a thread, on the CPUs that DPDK keeps for control threads and not on the caller's.
pub fn spawn(name: &CStr, work: impl FnOnce() + Send + 'static) -> io::Result<pthread_t> {
    type Work = Box<dyn FnOnce() + Send>;
    /// `rte_ctrl_thread_create`, up to DPDK 23.07.
    type Older = unsafe extern "C" fn(
        *mut pthread_t,
        *const c_char,
        *const pthread_attr_t,
        extern "C" fn(*mut c_void) -> *mut c_void,
        *mut c_void,
    ) -> c_int;
    /// `rte_thread_create_control`, from 23.11. Its `rte_thread_t` holds a `pthread_t`.
    type Newer = unsafe extern "C" fn(
        *mut pthread_t,
        *const c_char,
        extern "C" fn(*mut c_void) -> u32,
        *mut c_void,
    ) -> c_int;

    extern "C" fn newer_main(work: *mut c_void) -> u32 {
        // SAFETY: `spawn` gave this thread the box.
        let _ = catch_unwind(AssertUnwindSafe(unsafe { Box::from_raw(work.cast::<Work>()) }));
        0
    }
    extern "C" fn older_main(work: *mut c_void) -> *mut c_void {
        newer_main(work);
        ptr::null_mut()
    }

    let (mut thread, work) = (0, Box::into_raw(Box::<Work>::new(Box::new(work))));
    // SAFETY: the types are those of DPDK's headers, and attributes may be null. The older function
    // is tried first, because the releases that have both give the newer one another signature.
    let code = unsafe {
        if let Ok(create) = symbol::<Older>(c"rte_ctrl_thread_create") {
            create(&mut thread, name.as_ptr(), ptr::null(), older_main, work.cast())
        } else if let Ok(create) = symbol::<Newer>(c"rte_thread_create_control") {
            create(&mut thread, name.as_ptr(), newer_main, work.cast())
        } else {
            libc::pthread_create(&mut thread, ptr::null(), older_main, work.cast())
        }
    };
    if code != 0 {
        // SAFETY: with no thread to take it, the box is still ours.
        drop(unsafe { Box::from_raw(work) });
        return Err(io::Error::from_raw_os_error(code.abs()));
    }
    Ok(thread)
}

/// The calling thread's lcore, or [`ANY_LCORE`].
#[inline(always)]
pub fn lcore() -> u32 {
    // The address is kept and not the value, which changes when a thread registers.
    thread_local!(static ADDRESS: Cell<*const u32> = const { Cell::new(ptr::null()) });

    #[cold]
    #[inline(never)]
    fn find() -> *const u32 {
        // SAFETY: it is an `unsigned`, and `dlsym` gives the calling thread's.
        ADDRESS.set(unsafe { symbol(LCORE_ID) }.unwrap_or(&raw const *const { &ANY_LCORE }));
        ADDRESS.get()
    }

    let address = ADDRESS.get();
    // SAFETY: the variable is this thread's own, and lives as long.
    unsafe { *if address.is_null() { find() } else { address } }
}

/// `rte_get_timer_cycles`, which DPDK inlines and does not export.
#[inline(always)]
pub fn cycles() -> u64 {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: it only reads the counter.
    unsafe {
        std::arch::x86_64::_rdtsc()
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: it only reads the counter, which Linux opens to user space.
    unsafe {
        let cycles;
        std::arch::asm!("mrs {}, cntvct_el0", out(reg) cycles, options(nomem, nostack));
        cycles
    }
}

#[derive(Clone, Copy)]
pub enum Level {
    Error = 4,
    Warning = 5,
    Info = 7,
}

static LOG: Relay<(Level, String)> = Relay::new(
    |(level, text)| write_log(level, &text),
    |lost| write_log(Level::Warning, &format!("dropped {lost} log lines that nobody read")),
);

/// Has a thread of its own write a line to DPDK's log. A log that blocks is waited for only
/// briefly.
pub fn log(level: Level, text: &str) {
    log_later(level, text);
    flush_log();
}

/// As [`log`], but does not wait at all. The search for dead processes uses this.
pub fn log_later(level: Level, text: &str) {
    LOG.send((level, text.to_owned()));
}

pub fn flush_log() {
    LOG.flush();
}

/// The line counts as the EAL's own.
fn write_log(level: Level, text: &str) {
    type Log = unsafe extern "C" fn(u32, u32, *const c_char, ...) -> c_int;
    let line = format!("shmtimer: {text}\n");
    await_room_in_log();
    // SAFETY: the type is that of DPDK's header.
    match (unsafe { symbol::<Log>(c"rte_log") }, CString::new(&*line)) {
        // SAFETY: the format takes one C string.
        (Ok(log), Ok(line)) => _ = unsafe { log(level as u32, 0, c"%s".as_ptr(), line.as_ptr()) },
        _ => _ = io::stderr().write_all(line.as_bytes()),
    }
}

/// A write that blocks would hold the stream's lock, which the program and `exit` need too.
fn await_room_in_log() {
    type Stream = extern "C" fn() -> *mut libc::FILE;
    // SAFETY: the type is that of DPDK's header, and the stream is the one that `rte_log` uses.
    let fd =
        unsafe { symbol::<Stream>(c"rte_log_get_stream").map_or(-1, |get| libc::fileno(get())) };
    // DPDK's own stream has no descriptor, and writes to stderr.
    let fd = if fd < 0 { libc::STDERR_FILENO } else { fd };
    // SAFETY: there is one entry. A descriptor that is closed only ends the wait.
    unsafe { libc::poll(&mut libc::pollfd { fd, events: libc::POLLOUT, revents: 0 }, 1, -1) };
}

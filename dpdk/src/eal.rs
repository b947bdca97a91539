//! What is asked of DPDK's environment abstraction layer.
//!
//! Symbols are looked up at run time, so the library builds without DPDK, and does no harm when
//! `LD_PRELOAD` carries it into a shell.

use std::cell::Cell;
use std::ffi::{CStr, CString, c_char, c_int, c_uint, c_void};
use std::io::{self, IoSliceMut, Write};
use std::mem::transmute_copy;
use std::path::Path;
use std::ptr::{self, NonNull};
use std::sync::atomic::AtomicU32;

use libc::{pthread_attr_t, pthread_t};
use nix::errno::Errno;
use nix::sys::uio::{RemoteIoVec, process_vm_readv};
use nix::unistd::Pid;

/// `LCORE_ID_ANY`: the lcore of a thread that has none, and "the next one" in a reset.
pub const ANY_LCORE: u32 = u32::MAX;

const LCORE_ID: &CStr = c"per_lcore__lcore_id";
const MARK: &CStr = c"shmtimer";

pub type ThreadMain = extern "C" fn(*mut c_void) -> *mut c_void;

/// The start of `struct rte_memzone`.
#[repr(C, packed)]
struct Memzone {
    name: [c_char; 32],
    iova: u64,
    address: *mut c_void,
}

pub struct Eal {
    runtime_dir: unsafe extern "C" fn() -> *const c_char,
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

    /// DPDK's `--file-prefix`, which ends the name of its runtime directory once it has started.
    pub fn file_prefix(&self) -> Option<String> {
        // SAFETY: it returns a static C string.
        let dir = unsafe { CStr::from_ptr((self.runtime_dir)()) }.to_string_lossy();
        Some(Path::new(&*dir).file_name()?.to_str()?.to_owned())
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

    /// A word that all processes of this DPDK run share, and that no later run sees.
    pub fn find_mark(&self) -> Option<&AtomicU32> {
        // SAFETY: the name is a C string, and a zone of that name is from `make_mark`.
        unsafe { Self::word_of((self.find_zone)(MARK.as_ptr())) }
    }

    pub fn make_mark(&self) -> Option<&AtomicU32> {
        const ANY_SOCKET: c_int = -1;
        // SAFETY: the name is a C string, and the zone is as large as the word.
        self.find_mark().or_else(|| unsafe {
            Self::word_of((self.reserve_zone)(MARK.as_ptr(), size_of::<u32>(), ANY_SOCKET, 0))
        })
    }

    pub fn remove_mark(&mut self) {
        // SAFETY: no word is borrowed, and freeing no zone is only an error.
        unsafe { (self.free_zone)((self.find_zone)(MARK.as_ptr())) };
    }

    /// # Safety
    ///
    /// `zone` is null, or holds a word for as long as the result is used.
    unsafe fn word_of<'a>(zone: *const Memzone) -> Option<&'a AtomicU32> {
        // SAFETY: the caller vouches for the zone, and zones start on cache lines.
        unsafe { zone.as_ref().map(|zone| AtomicU32::from_ptr(zone.address.cast())) }
    }
}

/// Starts a thread, on the CPUs that DPDK keeps for control threads if it offers that.
pub fn spawn(name: &CStr, main: ThreadMain, arg: *mut c_void) -> io::Result<pthread_t> {
    type Create = unsafe extern "C" fn(
        *mut pthread_t,
        *const c_char,
        *const pthread_attr_t,
        ThreadMain,
        *mut c_void,
    ) -> c_int;
    let mut thread = 0;
    // SAFETY: the type is that of DPDK's header, and both functions take null attributes.
    let code = unsafe {
        match symbol::<Create>(c"rte_ctrl_thread_create") {
            Ok(create) => -create(&mut thread, name.as_ptr(), ptr::null(), main, arg),
            Err(_) => libc::pthread_create(&mut thread, ptr::null(), main, arg),
        }
    };
    if code == 0 { Ok(thread) } else { Err(io::Error::from_raw_os_error(code)) }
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

/// Writes a line to DPDK's log, as the EAL's own.
pub fn log(level: Level, text: &str) {
    type Log = unsafe extern "C" fn(u32, u32, *const c_char, ...) -> c_int;
    let line = format!("shmtimer: {text}\n");
    // SAFETY: the type is that of DPDK's header.
    match (unsafe { symbol::<Log>(c"rte_log") }, CString::new(&*line)) {
        // SAFETY: the format takes one C string.
        (Ok(log), Ok(line)) => _ = unsafe { log(level as u32, 0, c"%s".as_ptr(), line.as_ptr()) },
        _ => _ = io::stderr().write_all(line.as_bytes()),
    }
}

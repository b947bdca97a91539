//! Asking the kernel where threads may run.

use std::collections::BTreeSet;
use std::{io, panic, thread};

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

use super::error::CPU_COUNT;

const THIS_THREAD: Pid = Pid::from_raw(0);

/// The CPUs that a thread of this process can be pinned to, wherever the caller is pinned now.
///
/// The kernel trims a request for every CPU to those that are online and in the cpuset. A scratch
/// thread makes that request, so that the caller is never moved.
pub(super) fn usable_cpus() -> io::Result<BTreeSet<usize>> {
    let probe = thread::Builder::new().spawn(|| {
        confine_this_thread(0..CPU_COUNT)?;
        cpus_of_this_thread()
    })?;
    probe.join().unwrap_or_else(|payload| panic::resume_unwind(payload))
}

pub(super) fn confine_this_thread(cpus: impl IntoIterator<Item = usize>) -> io::Result<()> {
    let mut set = CpuSet::new();
    cpus.into_iter().try_for_each(|cpu| set.set(cpu))?;
    Ok(sched_setaffinity(THIS_THREAD, &set)?)
}

pub(super) fn cpus_of_this_thread() -> io::Result<BTreeSet<usize>> {
    let set = sched_getaffinity(THIS_THREAD)?;
    Ok((0..CPU_COUNT).filter(|&cpu| set.is_set(cpu) == Ok(true)).collect())
}

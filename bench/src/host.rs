//! The machine: its CPUs, and the pages that a process was given.

use std::{fs, io, mem};

use anyhow::{Context, Result, ensure};

/// The CPUs that the calling thread may run on, in ascending order. Never empty.
pub fn cpus() -> Result<Vec<usize>> {
    // SAFETY: all zeroes is an empty set, its true size is passed, and the indexes are within it.
    unsafe {
        let mut set: libc::cpu_set_t = mem::zeroed();
        let status = libc::sched_getaffinity(0, size_of_val(&set), &mut set);
        ensure!(status == 0, "cannot read the CPU affinity: {}", io::Error::last_os_error());
        Ok((0..libc::CPU_SETSIZE as usize).filter(|&cpu| libc::CPU_ISSET(cpu, &set)).collect())
    }
}

/// Pins the calling thread to the last of its CPUs, as the first tends to take the interrupts.
pub fn pin() -> Result<()> {
    pin_to(*cpus()?.last().context("no CPU to run on")?)
}

pub fn pin_to(cpu: usize) -> Result<()> {
    run_on(&[cpu])
}

/// Lets the calling thread run on these CPUs alone.
pub fn run_on(cpus: &[usize]) -> Result<()> {
    // SAFETY: all zeroes is an empty set, `CPU_SET` checks its index, and the true size is passed.
    let status = unsafe {
        let mut set: libc::cpu_set_t = mem::zeroed();
        cpus.iter().for_each(|&cpu| libc::CPU_SET(cpu, &mut set));
        libc::sched_setaffinity(0, size_of_val(&set), &set)
    };
    ensure!(status == 0, "cannot run on CPUs {cpus:?}: {}", io::Error::last_os_error());
    Ok(())
}

/// Gives the calling thread the lowest priority of `SCHED_FIFO`, or the ordinary policy again.
pub fn set_realtime(realtime: bool) -> io::Result<()> {
    let policy = if realtime { libc::SCHED_FIFO } else { libc::SCHED_OTHER };
    let priority = libc::sched_param { sched_priority: realtime.into() };
    // SAFETY: `priority` outlives the call.
    let status = unsafe { libc::sched_setscheduler(0, policy, &priority) };
    if status == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

/// The share of this process's resident data, the harness's included, that is on huge pages.
pub fn huge_page_share() -> Result<f64> {
    let report =
        fs::read_to_string("/proc/self/smaps_rollup")? + &fs::read_to_string("/proc/self/status")?;
    let kib = |name| -> f64 {
        let value = field(&report, name).and_then(|value| value.strip_suffix(" kB")?.parse().ok());
        value.unwrap_or(0.0)
    };
    let hugetlb = kib("Shared_Hugetlb") + kib("Private_Hugetlb");
    let transparent = kib("AnonHugePages") + kib("ShmemPmdMapped");
    Ok((hugetlb + transparent) / (hugetlb + kib("RssAnon") + kib("RssShmem")).max(1.0))
}

/// The processor and the kernel, in a line.
pub fn describe() -> Result<String> {
    let cpuinfo = fs::read_to_string("/proc/cpuinfo")?;
    let model = field(&cpuinfo, "model name").unwrap_or(std::env::consts::ARCH);
    let kernel = fs::read_to_string("/proc/sys/kernel/osrelease")?;
    Ok(format!("{model}, {} CPUs, Linux {}", cpus()?.len(), kernel.trim()))
}

fn field<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    let mut fields = text.lines().filter_map(|line| line.split_once(':'));
    fields.find(|(key, _)| key.trim() == name).map(|(_, value)| value.trim())
}

//! The clock source, and the CPUs that a service core could have.

use std::path::Path;

use nix::sched::{CpuSet, sched_getaffinity};
use nix::unistd::Pid;

use super::finding::{Finding, quoted};
use super::setting::setting;
use crate::snapshot::{CLOCK_SOURCES, clock_source};

/// Sources that take a system call and a slow device, or that count only ticks.
const SLOW_CLOCKS: [&str; 5] = ["hpet", "acpi_pm", "pit", "jiffies", "refined-jiffies"];

pub fn clock() -> Finding {
    match clock_source() {
        Some(current) => {
            judge_clock(&current, &setting(format!("{CLOCK_SOURCES}/available_clocksource")))
        }
        None => Finding::ok("the kernel does not show its clock source"),
    }
}

fn judge_clock(current: &str, available: &str) -> Finding {
    if !SLOW_CLOCKS.contains(&current) {
        return Finding::ok(format!("the source is {current}"));
    }
    let finding =
        Finding::advice(format!("the source is {current}, which slows every arm and poll"));
    finding.cure(match available.split_whitespace().find(|source| !SLOW_CLOCKS.contains(source)) {
        Some(better) => format!("echo {better} | sudo tee {CLOCK_SOURCES}/current_clocksource"),
        None => "sudo dmesg | grep -iE 'tsc|clocksource'  # why there is no better".to_owned(),
    })
}

pub fn cpus() -> Vec<Finding> {
    let set = sched_getaffinity(Pid::from_raw(0)).unwrap_or_default();
    let allowed = (0..CpuSet::count()).filter(|&cpu| set.is_set(cpu) == Ok(true)).count();
    let [online, isolated] =
        ["online", "isolated"].map(|which| setting(format!("/sys/devices/system/cpu/{which}")));
    [affinity(allowed, &online), isolation(&isolated)].into_iter().chain(quota()).collect()
}

fn affinity(allowed: usize, online: &str) -> Finding {
    if allowed == 1 && online.contains(['-', ',']) {
        let text =
            format!("this process may use one of CPUs {online}, which a primary would share");
        return Finding::advice(text).cure(format!("taskset -c {online} shmtimer primary"));
    }
    Finding::ok(format!("this process may use {allowed} of CPUs {online}"))
}

fn isolation(isolated: &str) -> Finding {
    match isolated.split(['-', ',']).next().filter(|first| !first.is_empty()) {
        Some(first) => {
            Finding::ok(format!("CPUs {isolated} are isolated; `-S 127@{first}` uses one"))
        }
        None => Finding::advice(
            "none is isolated (isolcpus= at boot), so other tasks can delay service cores",
        )
        .cure("pgrep -w '^shmtimer-[0-9]+$' | sudo xargs -r renice -n -15 -p"),
    }
}

/// A cgroup that has used up its quota is frozen until its next period, timers and all.
fn quota() -> Option<Finding> {
    let groups = setting("/proc/self/cgroup");
    let own = groups.lines().find_map(|line| line.strip_prefix("0::/"))?;
    Path::new(own).ancestors().find_map(|group| {
        let file = Path::new("/sys/fs/cgroup").join(group).join("cpu.max");
        let limit = setting(&file);
        let (quota, period) = limit.split_once(' ').filter(|&(quota, _)| quota != "max")?;
        let text =
            format!("a cgroup allows {quota}us of CPU in {period}us, and then stalls timers");
        let cure = format!("echo max | sudo tee {}", quoted(&file));
        Some(Finding::advice(text).cure(cure + "  # in Docker: --cpuset-cpus, not --cpus"))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slow_clock_is_cured_by_the_best_one_available() {
        assert!(judge_clock("tsc", "tsc hpet").cures.is_empty());
        assert!(judge_clock("hpet", "tsc hpet acpi_pm").cures[0].starts_with("echo tsc |"));
        assert!(judge_clock("hpet", "hpet acpi_pm").cures[0].contains("dmesg"));
    }
}

//! DPDK's own `timer_perf_autotest`, as `dpdk-test` runs it, at its largest size.
//!
//! The test reports cycles and milliseconds for a million timers: for appending each, for resetting
//! each to a random delay, and for their callbacks. The drop-in is preloaded as for any other case.

use std::process::{self, Command, Stdio};
use std::{env, fs};

use anyhow::{Context, Result, ensure};

use super::MILLION;
use crate::case::{Case, Outcome};
use crate::clock::MILLISECOND;

/// `dpdk-test` starts children that would probe the host's devices, so it is shown none.
const HIDE_DEVICES: &str = r#"mount -t tmpfs none /sys/bus/pci/devices && exec "$@""#;

pub fn cases() -> [Case; 1] {
    [Case::new("autotest", MILLION, measure)]
}

fn measure(count: usize) -> Result<Outcome> {
    let prefix = format!("bench-{}", process::id());
    let dir = env::temp_dir().join(&prefix);
    fs::create_dir(&dir)?;
    let mut test = Command::new("timeout");
    test.args(["-s", "KILL", "120", "unshare", "-m", "sh", "-c", HIDE_DEVICES, "sh", "dpdk-test"]);
    test.args(["--no-pci", "--no-telemetry", "--huge-unlink", "-l", "0", "--file-prefix", &prefix]);
    test.env("DPDK_TEST", "timer_perf_autotest")
        .env("RUNTIME_DIRECTORY", &dir)
        .stdin(Stdio::null());
    let output = test.output();
    fs::remove_dir_all(&dir)?;
    let output = output?;
    let text = String::from_utf8_lossy(&output.stdout);
    ensure!(
        text.contains("Test OK"),
        "dpdk-test needs root and dpdk-dev: {}",
        String::from_utf8_lossy(&output.stderr)
    );

    let opening = format!("Time for {count} ");
    let totals = text.lines().filter_map(|line| {
        let (cycles, rest) = line.strip_prefix(&opening)?.split_once(": ")?.1.split_once(" (")?;
        Some((cycles.parse::<f64>().ok()?, rest.split_once("ms)")?.0.parse::<f64>().ok()?))
    });
    let totals: [_; 3] =
        Vec::from_iter(totals).try_into().ok().context("the test's output has changed")?;
    // The milliseconds are rounded, so they serve only to tell how long a cycle is.
    let (cycles, ms) =
        totals.iter().fold((0.0, 0.0), |sum, total| (sum.0 + total.0, sum.1 + total.1));
    let ns_each = |(own, _): (f64, f64)| own / cycles * ms * MILLISECOND as f64 / count as f64;
    let rows = ["-append", "-callback", "-reset"].into_iter().zip(totals);
    Ok(rows.fold(Outcome::default(), |outcome, (row, total)| outcome.and(row, ns_each(total))))
}

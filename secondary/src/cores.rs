//! Logical cores, and DPDK's flags for choosing them and pinning them to CPUs.

mod affinity;
mod error;
mod lcore;
mod syntax;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::str::FromStr;

pub use error::CoresError;
use error::Fault;
use lcore::ranges;
pub use lcore::{Lcore, Lcores};
use syntax::on_own_cpu;

/// A choice of lcores, and the CPUs each is pinned to.
///
/// It parses from the text of DPDK's `-l`, `--lcores` and `-S`: items separated by commas.
///
/// | Item | Meaning |
/// |---|---|
/// | `2`, `0-3`, `3-0` | Each lcore on the CPU of the same number |
/// | `2@5`, `0-1@(5-7)`, `(3,5)@(0,2)` | Each lcore on the left floats over the CPUs on the right |
/// | `(0,6)` | The same as `(0,6)@(0,6)` |
///
/// When an lcore is named twice, the later item wins. Lcores run from 0 to 127 and CPUs from 0 to
/// 1023, and the text is at most 4,096 bytes long.
///
/// ```
/// use shmtimer::{CoreMap, Lcore};
///
/// let cores: CoreMap = "0-1,8@(2,3)".parse()?;
/// assert_eq!(cores.lcores().to_string(), "0-1,8");
/// assert_eq!(cores.cpus(Lcore::try_from(8)?), Some(&[2, 3][..]));
/// # Ok::<(), shmtimer::CoresError>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CoreMap {
    lcores: Lcores,
    /// Each list is ascending and not empty. An unpinned lcore has no entry.
    pins: BTreeMap<Lcore, Vec<usize>>,
}

impl CoreMap {
    /// Parses the text of DPDK's `-c`: a hexadecimal mask of up to 128 bits, with or without `0x`.
    /// Each lcore is pinned to the CPU of the same number.
    pub fn from_mask(text: &str) -> Result<Self, CoresError> {
        Ok(Self::pinned(syntax::mask(text)?.iter().map(on_own_cpu).collect()))
    }

    /// These lcores, free to run on any CPU.
    pub fn unpinned(lcores: Lcores) -> Self {
        Self { lcores, pins: BTreeMap::new() }
    }

    fn pinned(pins: BTreeMap<Lcore, Vec<usize>>) -> Self {
        Self { lcores: pins.keys().copied().collect(), pins }
    }

    /// The lcores chosen.
    pub fn lcores(&self) -> Lcores {
        self.lcores
    }

    /// The CPUs that `lcore` may run on, ascending; `None` if it is unpinned or was not chosen.
    pub fn cpus(&self, lcore: Lcore) -> Option<&[usize]> {
        self.pins.get(&lcore).map(Vec::as_slice)
    }

    /// Fails if any CPU named is one that this host or this process's cpuset lacks.
    pub(crate) fn check_cpus(&self) -> Result<(), CoresError> {
        if self.pins.is_empty() {
            return Ok(());
        }
        self.check_cpus_among(&affinity::usable_cpus().map_err(Fault::Probe)?)
    }

    fn check_cpus_among(&self, usable: &BTreeSet<usize>) -> Result<(), CoresError> {
        for (&lcore, cpus) in &self.pins {
            if let Some(&cpu) = cpus.iter().find(|cpu| !usable.contains(cpu)) {
                let example = usable.first().copied().unwrap_or_default();
                let usable = ranges(usable.iter().copied());
                return Err(Fault::MissingCpu { lcore: lcore.id(), cpu, usable, example }.into());
            }
        }
        Ok(())
    }

    /// Confines the calling thread to the CPUs of `lcore`. Does nothing if it has none.
    pub(crate) fn pin_this_thread(&self, lcore: Lcore) -> Result<(), CoresError> {
        let Some(cpus) = self.cpus(lcore) else { return Ok(()) };
        affinity::confine_this_thread(cpus.iter().copied()).or_else(|cause| {
            // A missing CPU is the usual reason, and has the better message.
            self.check_cpus()?;
            Err(Fault::Pin { lcore: lcore.id(), cpus: ranges(cpus.iter().copied()), cause }.into())
        })
    }
}

impl FromStr for CoreMap {
    type Err = CoresError;

    fn from_str(text: &str) -> Result<Self, CoresError> {
        Ok(Self::pinned(syntax::list(text)?))
    }
}

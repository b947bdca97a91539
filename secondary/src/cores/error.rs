//! The limits on a choice of cores, and what is said when it is refused.

/// The longest core list or mask, in bytes.
pub(super) const MAX_TEXT: usize = 4096;
/// The size of libc's `cpu_set_t`, in bits.
pub(super) const CPU_COUNT: usize = 1024;
/// One for each bit of a set.
pub(super) const LCORE_COUNT: usize = u128::BITS as usize;

pub(super) fn check_length(text: &str) -> Result<(), Fault> {
    if text.len() > MAX_TEXT { Err(Fault::TooLong(text.len())) } else { Ok(()) }
}

/// A choice of cores that is malformed, or that this host cannot honour.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct CoresError(#[from] Fault);

#[derive(Debug, thiserror::Error)]
pub(super) enum Fault {
    #[error("the choice of cores is {0} bytes long, and the limit is {MAX_TEXT}; use ranges")]
    TooLong(usize),
    #[error(
        "bad core list {text:?}: expected {expected} at column {column}; \
         write it like 0-3,6 or, to choose the CPUs, like 0@1,(1-3)@(0,2)"
    )]
    List { text: String, column: usize, expected: &'static str },
    #[error("bad core mask {0:?}: give 1 to 128 bits in hexadecimal, not all zero, such as 0xf")]
    Mask(String),
    #[error("there is no lcore {0:?}: lcores are numbered from 0 to {last}", last = LCORE_COUNT - 1)]
    NoSuchLcore(String),
    #[error("cannot pin to CPU {0}: the highest CPU number supported is {last}", last = CPU_COUNT - 1)]
    CpuTooHigh(String),
    #[error(
        "lcore {lcore} asks for CPU {cpu}, but the CPUs available here are {usable}; \
         put it on one of those, as in the core list {lcore}@{example}"
    )]
    MissingCpu { lcore: u8, cpu: usize, usable: String, example: usize },
    #[error("cannot find out which CPUs are available: {0}; leave the lcores unpinned")]
    Probe(std::io::Error),
    #[error("cannot pin lcore {lcore} to CPUs {cpus}: {cause}; leave it unpinned")]
    Pin { lcore: u8, cpus: String, cause: std::io::Error },
}

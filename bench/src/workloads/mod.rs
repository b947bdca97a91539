//! The workloads, a family to a file. Each file opens with its method.

pub mod autotest;
pub mod backlog;
pub mod burst_rival;
mod checks;
mod crew;
pub mod cross_process;
pub mod keepalive_cpu;
pub mod keys;
mod pair;
pub mod paused;
pub mod periodic;
pub mod polled;
pub mod postponed;
pub mod realtime;
pub mod repair;
mod replay;
pub mod rig;
pub mod scale;
mod script;
pub mod served;
pub mod served_steady;
pub mod single;
pub mod sleeping;
mod subscribing;
pub mod tails;
pub mod threads;
pub mod whole_life;

pub const THOUSAND: usize = 1_000;
/// As many timers as fit in the caches.
pub const FEW: usize = 10_000;
pub const MILLION: usize = 1_000_000;
const SIZES: [usize; 3] = [THOUSAND, 100_000, MILLION];

/// The lists of a typical service core, and all the numbers of lists that are measured.
pub const WORKERS: usize = 16;
pub const LISTS: [usize; 4] = [1, 4, WORKERS, 64];

/// Every measurement starts from this, so every implementation sees the same sequence.
pub fn seeded() -> fastrand::Rng {
    fastrand::Rng::with_seed(0x7469_6d65_7273)
}

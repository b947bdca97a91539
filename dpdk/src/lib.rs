//! `libshmtimer_dpdk.so`: the binary interface of DPDK's `librte_timer`, on shmtimer's engine.
//!
//! A `struct rte_timer` belongs to the program and has no destructor, so it has a record in the
//! segment only while it is armed. The struct holds the record's id, and the record the struct's
//! address. Where a death leaves the two at odds, the record is the truth.
//!
//! | File | Job |
//! |---|---|
//! | `exports.rs` | The 18 functions: pointers in, return codes out |
//! | `timer.rs` | The struct, and the status word that guards it |
//! | `arm.rs`, `manage.rs`, `callback.rs` | Resetting and stopping; firing; the current callback |
//! | `lists.rs` | Which list stands for which lcore id |
//! | `refusal.rs`, `report.rs` | Why a call failed; its return code and log line |
//! | `recovery.rs`, `reaper.rs` | What the dead leave in structs; what they leave in the segment |
//! | `service.rs`, `segment.rs` | This process's attachment; the segment of one DPDK run |
//! | `run.rs`, `mark.rs` | Telling runs apart; what a run's processes share in a memzone |
//! | `eal.rs` | What is asked of DPDK itself, found at run time |

// The cycle counter and the status word are written for these alone.
#![cfg(all(target_endian = "little", any(target_arch = "x86_64", target_arch = "aarch64")))]

mod arm;
mod callback;
mod eal;
mod exports;
mod lists;
mod manage;
mod mark;
mod reaper;
mod recovery;
mod refusal;
mod report;
mod run;
mod segment;
mod service;
mod timer;

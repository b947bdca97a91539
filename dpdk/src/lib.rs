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
//! | `arm.rs`, `manage.rs` | Resetting and stopping; firing |
//! | `recovery.rs`, `reaper.rs` | What the dead leave in structs; what they leave in the segment |
//! | `service.rs`, `segment.rs` | This process's attachment; the segment of one DPDK run |
//! | `eal.rs` | What is asked of DPDK itself, found at run time |

// The cycle counter and the status word are written for these alone.
#![cfg(all(target_endian = "little", any(target_arch = "x86_64", target_arch = "aarch64")))]

mod arm;
mod eal;
mod exports;
mod manage;
mod reaper;
mod recovery;
mod refusal;
mod segment;
mod service;
mod timer;

//! A timer's way, in this order: `pool.rs`, `arm.rs`, `poll.rs` and `take.rs`, in a served slot
//! `post.rs` and the queue, and `delivery.rs`. `cancel.rs` ends it early. `sleep.rs` and `settle.rs`
//! let a poller rest in between, and `event.rs` arms and cancels in bursts.

pub(super) mod arm;
pub(super) mod cancel;
pub(super) mod commit;
pub(super) mod delivery;
pub(super) mod event;
pub(super) mod poll;
mod pool;
pub(super) mod post;
mod read;
mod settle;
pub(super) mod sleep;
pub(super) mod take;

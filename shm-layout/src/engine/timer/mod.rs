//! A timer's way, in this order: `pool.rs`, `arm.rs`, `merge.rs` and `take.rs`, then `poll.rs` or
//! in a served slot `post.rs` and the queue, and `delivery.rs`. `lookout.rs` lets it pass a backlog,
//! `cancel.rs` ends it early, and `retry.rs` has it come again. `sleep.rs` and `settle.rs` let a
//! poller rest in between. `event.rs` arms and cancels in bursts, and `keyed.rs` by key.

pub(super) mod arm;
pub(super) mod cancel;
pub(super) mod commit;
pub(super) mod delivery;
pub(super) mod event;
pub(super) mod keyed;
mod lookout;
pub(super) mod merge;
mod poll;
mod pool;
pub(super) mod post;
mod read;
mod retry;
mod settle;
pub(super) mod sleep;
pub(super) mod take;
mod tournament;

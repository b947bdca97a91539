//! The tables of processes, slots and callback IDs.

mod processes;
pub(super) mod registry;

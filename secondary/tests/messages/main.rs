//! Messages between processes, over real sockets.

mod delivery;
mod lifecycle;
mod requests;
mod support;

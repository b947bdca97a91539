//! The daemon.

mod common;

use common::{Sandbox, Signal};

#[test]
fn a_signal_stops_it_cleanly_and_an_unused_segment_goes() {
    for signal in [Signal::SIGINT, Signal::SIGTERM] {
        let sandbox = Sandbox::new();
        let primary = sandbox.primary();
        assert!(sandbox.client().has_primary().unwrap());
        primary.stop(signal).ok();
        assert!(sandbox.is_empty());
    }
}

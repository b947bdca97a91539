//! Tests that start, pause and kill real processes.
//!
//! Each test has a [`support::Scene`], a runtime directory of its own. A closure passed to
//! `Scene::spawn` runs in a child process, which is this executable started again.

mod access;
mod adoption;
mod crash_points;
mod daemons;
mod damage;
mod deaths;
mod descriptors;
mod embedding;
mod forks;
mod growth;
mod keys;
mod memory;
mod migration;
mod namespaces;
mod pauses;
mod races;
#[path = "../releases/mod.rs"]
mod releases;
mod sharing;
mod starting;
mod storm;
mod support;
mod system_calls;
mod wake_ups;
mod watchdogs;

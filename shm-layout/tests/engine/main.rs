//! The engine against a plain model: under random operations, deaths and damage.

#![cfg(not(loom))]

mod backlog;
#[path = "../common/mod.rs"]
mod common;
mod crashes;
mod damage;
mod format;
mod growth;
mod keys;
mod merging;
mod migration;
mod model;
mod pauses;
mod postponing;
mod protocol;
mod queues;
mod random;
mod sharing;
mod world;

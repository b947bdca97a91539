//! The engine against a plain model: under random operations, deaths and damage.

#![cfg(not(loom))]

mod backlog;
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
mod queues;
mod random;
mod sharing;
mod world;

//! The library through its public API, with a primary embedded in each test.

mod adapter;
mod allocation;
mod arrays;
mod callbacks;
mod descriptor;
mod giving_back;
mod keys;
mod limits;
mod listing;
mod messenger;
mod periodic;
mod polling;
mod scheduling;
mod served;
mod sharing;
mod support;
mod threads;
mod tokio;
mod waiting;

//! The library through its public API, with a primary embedded in each test.

mod adapter;
mod allocation;
mod arrays;
mod callbacks;
mod descriptor;
mod limits;
mod messenger;
mod periodic;
mod polling;
mod scheduling;
mod served;
mod support;
mod tokio;
mod waiting;

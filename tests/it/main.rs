//! The real sidecar, over real sockets, against the simulator. A module for each topic.
//!
//! Tests that need a tool beyond Rust are `#[ignore]`d here, and `tests/run` runs them.
#![cfg(feature = "simulator")]
// Clippy allows it in a test function, but not in that test's helpers.
#![allow(clippy::unwrap_used)]

mod adopting;
mod api;
mod browsing;
mod clients;
mod commands;
mod complaints;
mod connecting;
mod custody;
mod drop_in;
mod files;
mod forwarding;
mod guards;
mod harness;
mod hosting;
mod ingresses;
mod inheriting;
mod keeping;
mod launching;
mod layout;
mod legacy;
mod limits;
mod merchants;
mod missteps;
mod one_shop;
mod pacing;
mod paying;
mod precedence;
mod process;
mod reaching;
mod reloading;
mod routes;
mod scrubbing;
mod simulator;
mod stalls;
mod states;
mod stores;
mod strangers;
mod telemetry;
mod token_replies;
mod traces;
mod wrapping;

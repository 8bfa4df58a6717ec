//! A sidecar that completes Clover's OAuth once, keeps the tokens fresh, and adds them to an
//! application's calls.
//!
//! The product is the `clover-sidecar` binary, and [`main`] is the whole of the public Rust API.
//! `docs/architecture.md` is the map of the modules below.

mod admin;
mod api;
mod app;
mod cli;
mod clock;
mod clover;
mod config;
mod connect;
mod consent;
mod custody;
mod dial;
mod grant;
mod intake;
#[doc(hidden)]
pub mod internal;
mod merchant;
#[cfg(test)]
mod model_tests;
mod oauth;
mod pace;
mod proxy;
mod readiness;
mod recent;
mod roots;
mod seal;
mod secret;
mod server;
mod services;
#[cfg(feature = "simulator")]
mod simulator;
mod store;
mod tcp;
mod telemetry;
mod text;
mod util;

pub use cli::main;

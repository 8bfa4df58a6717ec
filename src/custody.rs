//! Custody: whose token it is. Every code, token and command that could move a grant comes through here.
//!
//! A token's owner is unknown until it is spent, and an export must be judged inside the
//! compare-and-swap. So three pure functions decide, and every rule belongs in one of them:
//!
//! | Function | When it is asked | What it decides |
//! |---|---|---|
//! | [`decide::admit`] | before anything is spent | whether a request passes through, is spent and on which terms, or is answered here |
//! | [`decide::settle`] | once Clover has said whose the pair is | whether the sidecar keeps it |
//! | [`Grant::apply`](crate::grant::Grant::apply) | on the record that is about to be replaced | whether the tokens may be given away |
//!
//! The rest of this module carries their verdicts out: [`requests`] for the application's token requests,
//! and [`commands`] for the operator's commands and seeds. It acts only through a [`World`], so the
//! simulation runs the same code. [`live`] is the world of a running sidecar, and [`calls`] recognises
//! the placeholder that a call carries.

mod calls;
pub mod commands;
pub mod decide;
pub mod jwt;
mod live;
mod migration;
pub mod requests;
mod world;

pub use self::live::Live;
pub use self::world::World;

pub struct Custody<W = Live> {
    pub world: W,
}

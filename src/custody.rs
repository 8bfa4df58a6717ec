//! Custody: whose token it is. Every code, token and command that could move a grant comes through here.
//!
//! A token's owner is unknown until it is spent, and an export must be judged inside the
//! compare-and-swap. So three pure functions decide, and a rule about who gets a token belongs in one:
//!
//! | Function | When it is asked | What it decides |
//! |---|---|---|
//! | [`decide::admit`] | before anything is spent | whether a request passes through, is spent and on which terms, or is answered here |
//! | [`decide::settle`] | once Clover has said whose the pair is | whether the sidecar keeps it |
//! | [`Grant::apply`](crate::grant::Grant::apply) | on the record that is about to be replaced | whether the tokens may be given away |
//!
//! The rest of this module carries their verdicts out: [`requests`] for the application's token requests,
//! [`consents`] for what a merchant's browser brings, and [`commands`] for the operator's commands and seeds.
//! Whatever moves a token acts only through a [`World`], so the simulation runs the same code. Codes,
//! `disconnect` and `placeholder` are not simulated. [`live`] is the world of a running sidecar, and [`calls`]
//! recognises the placeholder that a call carries.

mod calls;
pub mod commands;
mod consents;
pub mod decide;
pub mod jwt;
mod live;
mod migration;
pub mod requests;
mod world;

pub use self::consents::{Approval, Purpose, Visit};
pub use self::live::Live;
pub use self::world::World;

use crate::grant::{ChangeError, Standing, View};
use crate::intake::{Answer, Offer, Outcome};
use crate::secret::Fingerprint;

pub struct Custody<W = Live> {
    pub world: W,
}

impl<W: World> Custody<W> {
    /// Has the intake spend an offer. If another replica has done that already, it reads the result.
    pub async fn spend(&self, offer: Offer) -> Answer {
        let answer = self.world.take_in(offer).await;
        if let Ok(Outcome::Known(merchant)) = answer.result
            && let Err(error) = self.world.catch_up(merchant).await
        {
            return ChangeError::from(error).into();
        }
        answer
    }

    /// Returns the merchant whose record knows a token from outside, and what that record says of it.
    fn standing_of(&self, token: Fingerprint) -> Option<(View, Standing)> {
        let view = self.world.view_by_token(token)?;
        view.grant.standing_of(token).map(|standing| (view, standing))
    }

    /// Notes that the token is about to be spent, if it is one that was given away, and waits for the store.
    async fn note_if_given_away(&self, token: Fingerprint) -> Result<(), ChangeError> {
        let view =
            self.world.view_by_token(token).filter(|it| it.grant.given_token() == Some(token));
        let Some(View { merchant, .. }) = view else { return Ok(()) };
        self.world.note_spent_by_holder(merchant, token);
        self.world.check_saved(merchant).await
    }
}

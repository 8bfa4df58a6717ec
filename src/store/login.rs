//! Backs off after a refused login. Hosts such as Supabase block an address that keeps sending a wrong
//! password, and the application has that address too.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Mutex;
use tokio::time::Instant;

use crate::config::Settings;
use crate::util::exponential;

const FIRST_PAUSE: Duration = Duration::from_secs(8);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);

/// Why a connection could not be made.
pub trait LoginError: Clone {
    /// How many logins the server refused in this one attempt.
    fn refused_logins(&self) -> u32;
}

/// Every connection to one store passes through this.
pub struct Logins<E>(Mutex<Last<E>>);

enum Last<E> {
    Untried,
    Accepted,
    Refused { error: E, count: u32, until: Instant, settings: Arc<Settings> },
}

impl<E> Default for Logins<E> {
    fn default() -> Self {
        Self(Mutex::new(Last::Untried))
    }
}

impl<E: LoginError> Logins<E> {
    /// Runs `connect`, or during a pause repeats the last refusal. A reload ends the pause, since it may have
    /// brought a new password.
    pub async fn attempt<T>(
        &self,
        settings: Arc<Settings>,
        connect: impl Future<Output = Result<T, E>>,
    ) -> Result<T, E> {
        let mut last = self.0.lock().await;
        let before = match &*last {
            Last::Refused { error, count, until, settings: then }
                if Arc::ptr_eq(then, &settings) =>
            {
                if Instant::now() < *until {
                    return Err(error.clone());
                }
                *count
            }
            _ => 0,
        };
        // Until a login is known to work, only one is tried at a time.
        let outcome;
        if matches!(*last, Last::Accepted) {
            drop(last);
            outcome = connect.await;
            last = self.0.lock().await;
        } else {
            outcome = connect.await;
        }
        match &outcome {
            Ok(_) => *last = Last::Accepted,
            Err(error) if error.refused_logins() > 0 => {
                let count = before.saturating_add(error.refused_logins());
                let pause = exponential(FIRST_PAUSE, count - 1, LONGEST_PAUSE);
                tracing::warn!(
                    seconds = pause.as_secs(),
                    "the store refused the login, so the next try waits, unless the settings are reloaded"
                );
                *last = Last::Refused {
                    error: error.clone(),
                    count,
                    until: Instant::now() + pause,
                    settings,
                };
            }
            Err(_) => {}
        }
        outcome
    }
}

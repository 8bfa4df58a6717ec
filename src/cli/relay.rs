//! Hands the command's connections to a sidecar in another process.
//!
//! That sidecar's port is closed for a moment when it restarts or is succeeded. A connection then waits
//! here, where it would have been refused.

use std::time::Duration;

use tokio::io::copy_bidirectional;
use tokio::time::sleep;

use super::client::connect;
use crate::config::Listen;
use crate::server::Listener;
use crate::util::within;

const RETRY: Duration = Duration::from_millis(50);

/// Never returns. A connection is closed if `proxy` has not accepted it within `patience`.
pub async fn relay(listener: Listener, proxy: Listen, patience: Duration) {
    loop {
        let Ok((mut command, _)) = listener.accept().await else {
            sleep(RETRY).await;
            continue;
        };
        let proxy = proxy.clone();
        tokio::spawn(async move {
            let connected = async {
                loop {
                    match connect(&proxy).await {
                        Ok(stream) => return stream,
                        Err(_) => sleep(RETRY).await,
                    }
                }
            };
            match within(patience, connected).await {
                // Either end sees a failure for itself.
                Some(mut sidecar) => drop(copy_bidirectional(&mut command, &mut sidecar).await),
                None => {
                    tracing::warn!(%proxy, "the sidecar that this command uses has not come back")
                }
            }
        });
    }
}

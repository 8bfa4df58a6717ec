//! How many replicas there are. It has to be known before Redis goes, even by one that has made no
//! call yet, so each announces itself on a channel whose subscribers are the replicas.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use futures_util::StreamExt;

use crate::store::Error;
use crate::store::redis::Redis;

const RETRY: Duration = Duration::from_secs(1);

pub fn channel(redis: &Redis) -> String {
    format!("{}:replicas", redis.channel())
}

/// Raises `replicas` as they arrive. Lowering it is left to the claims.
pub async fn track(redis: Redis, replicas: Arc<AtomicU32>) {
    loop {
        // The store reports a Redis that is away.
        let _ = count_arrivals(&redis, &replicas).await;
        tokio::time::sleep(RETRY).await;
    }
}

async fn count_arrivals(redis: &Redis, replicas: &AtomicU32) -> Result<(), Error> {
    let channel = &channel(redis);
    let mut arrivals = redis.subscribe(channel).await?;
    let announce = |mut redis| async move {
        redis::cmd("PUBLISH").arg(channel).arg("").exec_async(&mut redis).await
    };
    redis.run(announce).await?;
    while arrivals.next().await.is_some() {
        let count = |mut redis| async move {
            redis::cmd("PUBSUB").arg("NUMSUB").arg(channel).query_async(&mut redis).await
        };
        let (_, count): (String, u32) = redis.run(count).await?;
        replicas.fetch_max(count, Ordering::Relaxed);
        tracing::debug!(replicas = count, "counted the replicas");
    }
    Ok(())
}

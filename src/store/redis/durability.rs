//! Asks Redis whether it is set up to keep what it has acknowledged.
//!
//! This check is the only use of `INFO` and `CONFIG GET`, so a Redis user can do without both.
//!
//! Even a Redis that passes can forget its last second, as can a failover to a replica that lagged.
//! The next audit writes that back, so a grant is lost only if every sidecar that holds it is killed
//! within 30 seconds.

use std::collections::HashMap;

use redis::{Cmd, FromRedisValue, InfoDict};

use super::Redis;
use crate::store::Error;

/// Returns the Redis settings that would keep it from forgetting, if it says that it lacks them.
pub async fn missing_settings(redis: &Redis) -> Result<Vec<&'static str>, Error> {
    let info = ask(redis, &redis::cmd("INFO")).await?.unwrap_or_else(|| InfoDict::new(""));
    let config = ask(redis, redis::cmd("CONFIG").arg("GET").arg("appendfsync")).await?;
    let config: HashMap<String, String> = config.unwrap_or_default();
    // The `volatile-` policies evict only keys that expire, and the grants do not.
    let may_evict =
        info.get::<String>("maxmemory_policy").is_some_and(|it| it.starts_with("allkeys"))
            && info.get("maxmemory") != Some(0_u64);
    let settings = [
        (info.get("aof_enabled") == Some(0), "appendonly yes"),
        (config.get("appendfsync").is_some_and(|sync| sync == "no"), "appendfsync always"),
        (may_evict, "maxmemory-policy noeviction"),
    ];
    Ok(settings
        .into_iter()
        .filter_map(|(is_missing, setting)| is_missing.then_some(setting))
        .collect())
}

/// Returns `None` if Redis refuses to tell, as managed services often do. No answer at all is an error.
async fn ask<T: FromRedisValue>(redis: &Redis, command: &Cmd) -> Result<Option<T>, Error> {
    let ask = async |mut redis| match command.query_async(&mut redis).await {
        Err(refusal) if matches!(refusal.code(), Some("ERR" | "NOPERM")) => Ok(None),
        answer => answer.map(Some),
    };
    redis.run(ask).await
}

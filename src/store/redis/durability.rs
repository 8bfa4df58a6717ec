//! Asks Redis whether it is set up to keep what it has acknowledged.
//!
//! This check is the only use of `INFO` and `CONFIG GET`, so a Redis user can do without both.
//!
//! With weaker settings, or after a failover to a Redis replica that lagged, Redis can forget a
//! rotation. The next audit writes it back, so the grant is lost only if every sidecar that holds
//! it is killed within 30 seconds.

use std::collections::HashMap;

use redis::InfoDict;

use super::Redis;

/// Each as `name value`. Managed services often refuse `CONFIG` and some `INFO`; what Redis does not
/// tell is not reported.
pub async fn risky_settings(redis: &Redis) -> Vec<String> {
    let info =
        redis.run(|mut redis| async move { redis::cmd("INFO").query_async(&mut redis).await });
    let info: InfoDict = info.await.unwrap_or_else(|_| InfoDict::new(""));
    let config = redis.run(|mut redis| async move {
        redis::cmd("CONFIG").arg("GET").arg("appendfsync").query_async(&mut redis).await
    });
    let config: HashMap<String, String> = config.await.unwrap_or_default();

    let mut risky = Vec::new();
    if info.get("aof_enabled") == Some(0) {
        risky.push("appendonly no".into());
    } else if let Some(sync) = config.get("appendfsync").filter(|sync| *sync != "always") {
        risky.push(format!("appendfsync {sync}"));
    }
    // The `volatile-` policies evict only keys that expire, and the grants do not.
    let policy =
        info.get::<String>("maxmemory_policy").filter(|policy| policy.starts_with("allkeys"));
    if let Some(policy) = policy
        && info.get("maxmemory") != Some(0_u64)
    {
        risky.push(format!("maxmemory-policy {policy}"));
    }
    risky
}

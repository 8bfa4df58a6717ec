//! Grants that outlive a process.
#![cfg(all(feature = "kubernetes", feature = "postgres", feature = "redis"))]

/// Makes a test of `async fn scenario(kind: Kind)` for each store named.
macro_rules! on {
    ($scenario:ident: $($store:ident),+) => {
        mod $scenario {
            $(on!(@$store $scenario);)+
        }
    };
    (@memory $scenario:ident) => { on!(@test $scenario memory Memory); };
    (@file $scenario:ident) => { on!(@test $scenario file File); };
    (@kubernetes $scenario:ident) => { on!(@test $scenario kubernetes Kubernetes); };
    (@redis $scenario:ident) => { on!(@test $scenario redis Redis #[ignore = "needs redis-server"]); };
    (@postgres $scenario:ident) => { on!(@test $scenario postgres Postgres #[ignore = "needs postgresql"]); };
    (@test $scenario:ident $name:ident $kind:ident $(#[$attribute:meta])?) => {
        #[tokio::test]
        $(#[$attribute])?
        async fn $name() {
            super::$scenario(super::Kind::$kind).await;
        }
    };
}

mod aliases;
mod conformance;
mod copies;
mod copying;
mod crashes;
mod custody;
mod drop_in;
mod evidence;
mod exporting;
mod fixture;
mod forgetting;
mod importing;
mod interface;
mod jobs;
mod journey;
mod kubernetes;
mod laptop;
mod logins;
mod operating;
mod outages;
mod ownership;
mod pacing;
mod platform;
mod postgres;
mod records;
mod redis;
mod refusals;
mod replicas;
mod rollout;
mod seeds;
mod sleeping;
mod slow_replies;
mod stage;
mod takeovers;
mod two_apps;
mod unwritable;

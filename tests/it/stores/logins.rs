//! A store that refuses the login is left alone for a while.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};

use super::stage::postgres_server::PASSWORD;
use super::stage::*;
use crate::harness::*;

/// Returns an address that leads to `server`, and the number of connections made to it.
async fn counted(server: String) -> (String, Arc<AtomicU32>) {
    let (listener, count) =
        (TcpListener::bind("127.0.0.1:0").await.unwrap(), Arc::<AtomicU32>::default());
    let (address, counter) = (listener.local_addr().unwrap().to_string(), count.clone());
    tokio::spawn(async move {
        while let Ok((mut client, _)) = listener.accept().await {
            counter.fetch_add(1, Ordering::Relaxed);
            let mut server = TcpStream::connect(&server).await.unwrap();
            tokio::spawn(
                async move { tokio::io::copy_bidirectional(&mut client, &mut server).await },
            );
        }
    });
    (address, count)
}

/// Keeps a sidecar busy with calls for its first 15 seconds, and returns it. `url` has `HOST` for `server`.
async fn assert_backs_off(launch: Launch, url: &str, server: String) -> Sidecar {
    let (address, connections) = counted(server).await;
    let began = tokio::time::Instant::now();
    let sidecar = launch.paced().set("store.url", url.replace("HOST", &address)).spawn().await;
    while began.elapsed() < Duration::from_secs(15) {
        let connections = connections.load(Ordering::Relaxed);
        assert!(connections <= 3, "{url}: {connections}");
        sidecar.get(ITEMS).await.error(503, "store_unavailable");
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    sidecar.logged("refused the login").await;
    sidecar
}

#[tokio::test]
#[ignore = "needs postgresql, pgbouncer and redis-server"]
async fn a_refused_login_is_tried_three_times_at_most_in_15_seconds() {
    let (mut direct, mut pooled) =
        (Stage::start(Kind::Postgres).await, Stage::start(Kind::Postgres).await);
    pooled.postgres().add_pooler().await;
    let redis = RedisServer::start().await;
    let [postgres, pooler] =
        [&mut direct, &mut pooled].map(|it| it.postgres().address().to_string());
    let with_file =
        direct.sidecar().set("store.password_file", direct.clover.write("password", "wrong"));
    let redis_address = redis.url().replace("redis://", "");
    let (mended, patient, ..) = tokio::join!(
        assert_backs_off(with_file, "postgres://app@HOST/shop", postgres.clone()),
        assert_backs_off(
            direct.sidecar().set("store.kind", ""),
            "redis://app:wrong@HOST",
            redis_address
        ),
        assert_backs_off(pooled.sidecar(), "postgres://app:wrong@HOST/shop", pooler),
        // The server wants a certificate of this role, so each attempt tries with TLS and without.
        assert_backs_off(direct.sidecar(), "postgres://by_certificate:wrong@HOST/shop", postgres),
    );
    direct.clover.write("password", PASSWORD);
    redis
        .ask::<()>(redis::cmd("ACL").arg(&["SETUSER", "app", "on", ">wrong", "~*", "&*", "+@all"]));
    tokio::join!(mended.ready(), patient.ready());
}

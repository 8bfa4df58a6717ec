//! A store that refuses the login is left alone for a while.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tokio::net::{TcpListener, TcpStream};

use super::stage::postgres_server::PASSWORD;
use super::stage::*;
use crate::harness::*;

/// Returns an address that leads to `server`, and when each connection was made to it.
async fn counted(server: String) -> (String, Arc<Mutex<Vec<Instant>>>) {
    let (listener, count) =
        (TcpListener::bind("127.0.0.1:0").await.unwrap(), Arc::<Mutex<Vec<_>>>::default());
    let (address, counter) = (listener.local_addr().unwrap().to_string(), count.clone());
    tokio::spawn(async move {
        while let Ok((mut client, _)) = listener.accept().await {
            counter.lock().unwrap().push(Instant::now());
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
    let began = Instant::now();
    let sidecar = launch.paced().set("store.url", url.replace("HOST", &address)).spawn().await;
    while began.elapsed() < Duration::from_secs(15) {
        sidecar.get(ITEMS).await.error(503, "store_unavailable");
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    let connections = connections.lock().unwrap().clone();
    let early = connections.iter().filter(|at| **at - began < Duration::from_secs(15)).count();
    assert!((1..=3).contains(&early), "{url}: {early}");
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

#[tokio::test]
#[ignore = "needs postgresql"]
async fn a_pause_does_not_keep_an_exit_from_storing_a_grant() {
    let mut stage = Stage::start(Kind::Postgres).await;
    let (launch, merchant) = (stage.sidecar().without_secret(), stage.clover.merchant(0));
    // This is less than the first pause.
    let sidecar = launch.clone().set("shutdown.timeout", "5s").connected().await;
    begin_slow_refresh(&sidecar, &merchant).await;
    stage.postgres().sql("ALTER ROLE app NOLOGIN");
    stage
        .postgres()
        .sql("SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE usename = 'app'");
    stage.clover.release();
    sidecar.logged("refused the login").await;
    stage.postgres().sql("ALTER ROLE app LOGIN");
    sidecar.stop().await;
    stage.assert_rotates(&launch.start().await, &merchant).await;
}

//! What only the Redis store meets: logins, lost connections and lost data.

use rustix::process::Signal;

use super::stage::*;
use crate::harness::*;

const PASSWORD: &str = "the-redis-password-0123456789";

async fn guarded() -> (Stage, Launch) {
    let mut stage = Stage::start(Kind::Memory).await;
    stage.store = Store::Redis(RedisServer::guarded(PASSWORD).await);
    let launch = stage
        .sidecar()
        .set("store.password_file", stage.clover.write("password", PASSWORD))
        .set("store.ca_file", stage.redis().directory().join("ca.pem").display());
    (stage, launch)
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn tls_works_with_a_password_from_a_file_or_the_url() {
    let (mut stage, launch) = guarded().await;
    launch.connected().await.stop().await;
    let url = stage.redis().url().replace("//", &format!("//default:{PASSWORD}@"));
    let sidecar = launch.set("store.password_file", "").set("store.url", url).start().await;
    stage.assert_rotates(&sidecar, &stage.clover.merchant(0)).await;
    assert!(!sidecar.log().contains(PASSWORD));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn an_untrusted_certificate_or_a_wrong_password_is_named_and_a_corrected_file_heals() {
    let ((stage, launch), stranger) = (guarded().await, RedisServer::guarded(PASSWORD).await);
    let distrustful =
        launch.clone().set("store.ca_file", stranger.directory().join("ca.pem").display());
    let sidecar = distrustful.spawn().await;
    assert_has(&items(&sidecar, "M1").await.error(503, "store_unavailable"), "certificate");
    sidecar.stop().await;

    stage.clover.write("password", "not-the-password");
    let sidecar = launch.spawn().await;
    assert_has(&items(&sidecar, "M1").await.error(503, "store_unavailable"), "WRONGPASS");
    stage.clover.write("password", PASSWORD);
    sidecar.ready().await;
    assert!(!sidecar.log().contains(PASSWORD) && !sidecar.log().contains("not-the-password"));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn closed_connections_cost_no_call_and_no_news() {
    let mut stage = Stage::start(Kind::Redis).await;
    let (leader, follower) = (stage.sidecar().connected().await, stage.sidecar().start().await);
    for kind in ["normal", "pubsub"] {
        let closed: u32 = stage.redis().ask(redis::cmd("CLIENT").arg(&["KILL", "TYPE", kind]));
        assert!(closed >= 2);
    }
    let merchant = stage.clover.merchant(0);
    leader.launch.run(&["disconnect", &merchant]).await.ok();
    state_becomes(&follower, &merchant, "absent").await;
    leader.consent(&merchant).await;
    state_becomes(&follower, &merchant, "connected").await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_redis_that_hangs_or_cannot_write_spends_no_token() {
    let mut stage = Stage::start(Kind::Redis).await;
    let (sidecar, merchant) = (stage.sidecar().connected().await, stage.clover.merchant(0));
    let limit_memory = |bytes| redis::cmd("CONFIG").arg(&["SET", "maxmemory", bytes]).clone();
    stage.redis().ask::<()>(&limit_memory("1"));
    stage.clover.expire_access_tokens(&merchant);
    assert_has(&sidecar.get(ITEMS).await.error(503, "store_unavailable"), "maxmemory");

    stage.redis().signal(Signal::STOP);
    assert_has(&items(&sidecar, "M1").await.error(503, "store_unavailable"), "timed out");
    assert!(stage.clover.calls_to(REFRESH).is_empty());
    stage.redis().signal(Signal::CONT);
    stage.redis().ask::<()>(&limit_memory("0"));
    eventually("a call works again", async || sidecar.get(ITEMS).await.status == 200).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_restart_that_lost_all_data_is_refilled_by_the_replicas() {
    let mut stage = Stage::start(Kind::Redis).await;
    let [kept, gone] = [0, 1].map(|n| stage.clover.merchant(n));
    let sidecars = [stage.sidecar().connected().await, stage.sidecar().start().await];
    sidecars[1].consent(&gone).await;
    sidecars[0].launch.run(&["disconnect", &gone]).await.ok();
    state_becomes(&sidecars[1], &gone, "absent").await;
    stage.redis().lose_data().await;
    eventually("the records are back", async || stage.records().len() == 2).await;
    drop(sidecars);

    let sidecar = stage.sidecar().start().await;
    stage.assert_rotates(&sidecar, &kept).await;
    items(&sidecar, &gone).await.error(503, "not_connected");
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_restart_that_lost_the_last_rotation_is_corrected_by_a_replica() {
    let mut stage = Stage::start(Kind::Redis).await;
    let (sidecar, merchant) = (stage.sidecar().connected().await, stage.clover.merchant(0));
    let stale = stage.records().remove(&merchant).unwrap();
    stage.assert_rotates(&sidecar, &merchant).await;
    stage.put(&merchant, &stale);
    stage.take_store_away().await;
    stage.bring_store_back().await;
    eventually("the record is corrected", async || stage.records()[&merchant] != stale).await;
    sidecar.stop().await;
    stage.assert_rotates(&stage.sidecar().start().await, &merchant).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn in_production_a_redis_that_forgets_needs_an_explicit_choice() {
    let mut stage = Stage::with(Kind::Redis, |options| options.tls = true).await;
    let (trial, production) = (stage.sidecar(), stage.sidecar().set("clover.environment", "na"));
    for (command, mend) in [
        ("CONFIG SET appendfsync everysec", None),
        (
            "CONFIG SET maxmemory 1gb maxmemory-policy allkeys-lru",
            Some("`maxmemory-policy noeviction`,"),
        ),
        ("CONFIG SET maxmemory 0 appendonly no", Some("give it `appendonly yes`,")),
        // As on a managed Redis, which answers INFO but not CONFIG.
        ("ACL SETUSER default -config", Some("give it `appendonly yes`,")),
        ("ACL SETUSER default -info", None),
    ] {
        let words: Vec<_> = command.split(' ').collect();
        stage.redis().ask::<()>(redis::cmd(words[0]).arg(&words[1..]));
        let Some(mend) = mend else {
            production.start().await.stop().await;
            continue;
        };
        let sidecar = production.spawn().await;
        let refusal = sidecar.logged("CLOVER_SIDECAR_STORE_MAY_FORGET=true").await;
        assert_has(refusal["error"].as_str().unwrap(), mend);
        assert_eq!(sidecar.admin("/readyz").await.status, 503);
        sidecar.stop().await;
        production.clone().set("store.may_forget", true).connected().await.stop().await;
        trial.start().await.stop().await;
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_client_certificate_is_presented() {
    let (mut stage, launch) = guarded().await;
    stage.redis().ask::<()>(redis::cmd("CONFIG").arg(&["SET", "tls-auth-clients", "yes"]));
    items(&launch.spawn().await, "M1").await.error(503, "store_unavailable");
    let file = |name| stage.redis().directory().join(name).display().to_string();
    let [certificate, key, wrong_key] = ["client.pem", "client.key", "server.key"].map(file);
    let launch = launch.set("store.client_cert_file", certificate);
    let mismatched = launch.clone().set("store.client_key_file", wrong_key);
    assert_has(&mismatched.run(&["check"]).await.failed(2), "is not the key of");
    launch.set("store.client_key_file", key).connected().await.get(ITEMS).await.ok();
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn the_manuals_acl_is_enough_and_a_missing_command_is_named() {
    let mut stage = Stage::start(Kind::Redis).await;
    let acl = include_str!("../../../docs/stores.md")
        .lines()
        .find(|line| line.starts_with("ACL SETUSER"));
    let acl: Vec<_> = acl.unwrap().split(' ').collect();
    stage.redis().ask::<()>(redis::cmd("ACL").arg(&acl[1..]));
    let url = stage.redis().url().replace("//", "//clover-sidecar:PASSWORD@") + "/1";
    let sidecar = stage.sidecar().paced().set("store.url", url).connected().await;
    stage.assert_rotates(&sidecar, &stage.clover.merchant(0)).await;
    assert!(!sidecar.log().contains("cannot pace"), "{}", sidecar.log());

    stage.redis().ask::<()>(redis::cmd("ACL").arg(&["SETUSER", "clover-sidecar", "-time"]));
    sidecar.get(ITEMS).await.ok();
    assert_has(sidecar.logged("cannot pace").await["cause"].as_str().unwrap(), "'time' command");
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_cluster_of_one_shard_shares_the_budget_too() {
    let mut stage = Stage::start(Kind::Redis).await;
    let redis = stage.redis();
    let bus = ReservedPort::new();
    redis.arguments =
        ["--cluster-enabled", "yes", "--cluster-port", bus.address.port().to_string().leak()]
            .to_vec()
            .leak();
    redis.lose_data().await;
    redis.ask::<()>(redis::cmd("CLUSTER").arg(&["ADDSLOTSRANGE", "0", "16383"]));
    let is_up = async || {
        redis.ask::<String>(redis::cmd("CLUSTER").arg("INFO")).contains("cluster_state:ok")
    };
    eventually("the cluster is up", is_up).await;
    let sidecar = stage.sidecar().paced().connected().await;
    sidecar.get(ITEMS).await.ok();
    assert!(!stage.redis().ask::<Vec<String>>(redis::cmd("KEYS").arg("*:pace:*")).is_empty());
    assert!(!sidecar.log().contains("cannot pace"), "{}", sidecar.log());
}

/// Restarts Redis with a certificate like Heroku's: it is its own authority, and names another host.
async fn with_self_signed_certificate() -> (Stage, Launch) {
    let (mut stage, launch) = guarded().await;
    let mut own = rcgen::CertificateParams::new(["elsewhere.invalid".into()]).unwrap();
    own.is_ca = rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
    let (key, directory) =
        (rcgen::KeyPair::generate().unwrap(), stage.redis().directory().to_owned());
    std::fs::write(directory.join("server.pem"), own.self_signed(&key).unwrap().pem()).unwrap();
    std::fs::write(directory.join("server.key"), key.serialize_pem()).unwrap();
    stage.take_store_away().await;
    stage.bring_store_back().await;
    (stage, launch.set("store.ca_file", ""))
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_self_signed_certificate_is_trusted_only_if_it_is_given_or_on_request() {
    let (mut stage, launch) = with_self_signed_certificate().await;
    let (url, directory) = (stage.redis().url(), stage.redis().directory().to_owned());
    let with_file = |name| launch.clone().set("store.ca_file", directory.join(name).display());
    let with_url = |end| launch.clone().set("store.url", format!("{url}{end}"));
    with_file("server.pem").connected().await.stop().await;
    for end in ["?ssl_cert_reqs=none", "/0?ssl_cert_reqs=CERT_NONE", "#insecure"] {
        stage.assert_rotates(&with_url(end).start().await, &stage.clover.merchant(0)).await;
    }
    for refused in [with_url(""), with_url("?ssl_cert_reqs=required"), with_file("ca.pem")] {
        assert_has(&refused.run(&["status"]).await.failed(1), "as store.ca_file, or");
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn an_authoritys_certificate_must_name_the_host_unless_the_url_says_not() {
    let (mut stage, launch) = guarded().await;
    let url = stage.redis().url().replace("127.0.0.1", "localhost");
    let status =
        async |end| launch.clone().set("store.url", format!("{url}{end}")).run(&["status"]).await;
    assert_has(&status("").await.failed(1), "not valid for name");
    status("?ssl_check_hostname=false").await.ok();
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn every_clients_form_of_a_login_works_and_is_never_shown() {
    let (mut stage, launch) = guarded().await;
    stage
        .redis()
        .ask::<()>(redis::cmd("ACL").arg(&["SETUSER", "app", "on", ">p@ss", "~*", "&*", "+@all"]));
    let (launch, url) = (launch.set("store.password_file", ""), stage.redis().url());
    for form in [
        "rediss://PASSWORD@HOST",
        "valkeys://:PASSWORD@HOST/1",
        "rediss://HOST?password=PASSWORD",
        "rediss://app@HOST?password=p%40ss",
        "rediss://HOST?username=app&password=p@ss",
    ] {
        let url = form.replace("PASSWORD", PASSWORD).replace("HOST", &url["rediss://".len()..]);
        let launch = launch.clone().set("store.url", url);
        let output = launch.run(&["status"]).await;
        let printed = output.stderr.clone() + &output.ok() + &launch.run(&["check"]).await.ok();
        assert!(![PASSWORD, "p@ss", "p%40ss"].iter().any(|it| printed.contains(it)), "{printed}");
    }
    let mut open = Stage::start(Kind::Redis).await;
    let url = open.redis().url().replace("redis://", "valkey://default@");
    open.sidecar().set("store.url", url).run(&["status"]).await.ok();
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_wrong_scheme_or_a_missing_password_is_named() {
    let ((mut stage, launch), plain) = (guarded().await, RedisServer::start().await);
    let with_url = |url: String| launch.clone().set("store.ca_file", "").set("store.url", url);
    for (launch, expected) in [
        (with_url(stage.redis().url().replace("rediss", "redis")), "write rediss://"),
        (with_url(plain.url().replace("redis", "rediss")), "write redis://"),
        (launch.clone().set("store.password_file", ""), "needs a password"),
    ] {
        assert_has(&launch.run(&["status"]).await.failed(1), expected);
    }
}

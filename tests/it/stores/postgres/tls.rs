//! The Postgres store accepts the TLS set-ups that `psql` does, and refuses those that it refuses.

use std::process::Command;

use super::*;

/// Makes keys and certificates as the recipes in Postgres's manual do.
const RECIPES: &str = r#"
set -e
key() { openssl req -new -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256 -keyout $1.key -subj /CN=$2 $3 -out $1.${4:-csr}; }
sign() { openssl x509 -req -in $1.csr -CA $2.crt -CAkey $2.key -days ${3:-2} $4 -out $1.crt; }
echo basicConstraints=CA:TRUE > authority
echo extendedKeyUsage=clientAuth > for_clients
key root root -x509 crt; key impostor root -x509 crt; key pinned localhost -x509 crt
key middle middle; sign middle root 2 '-extfile authority'
for name in old expired forged chained smuggled client_only; do key $name localhost; done
sign old root; sign expired root -1; sign forged impostor; sign client_only root 2 '-extfile for_clients'
sign chained middle; cat middle.crt >> chained.crt
key leaf leaf; sign leaf root; sign smuggled leaf; cat leaf.crt >> smuggled.crt
key user by_certificate; sign user root
cp root.crt ca.pem
openssl x509 -in old.crt -noout -text | grep 'Version: 1'
"#;

async fn with_recipes() -> Stage {
    let mut stage = Stage::start(Kind::Postgres).await;
    let mut shell = Command::new("sh");
    let made = shell.args(["-c", RECIPES]).current_dir(stage.postgres().path("")).output().unwrap();
    assert!(made.status.success(), "{made:?}");
    stage
}

async fn restart_with_certificate(postgres: &mut PostgresServer, name: &str) {
    for (from, to) in [("crt", "server.pem"), ("key", "server.key")] {
        fs::copy(postgres.path(&format!("{name}.{from}")), postgres.path(to)).unwrap();
    }
    postgres.restart().await;
}

/// Whether `psql` connects with `url`, and whether the sidecar does.
async fn verdicts(stage: &mut Stage, url: &str) -> [bool; 2] {
    let psql = stage.postgres().tool("psql", &["-c", "SELECT", url]).is_ok();
    [psql, stage.sidecar().set("store.url", url).run(&["status"]).await.code == Some(0)]
}

#[tokio::test]
#[ignore = "needs postgresql and openssl"]
async fn a_certificate_gets_the_verdict_that_psql_gives_it() {
    let mut stage = with_recipes().await;
    for (certificate, root, is_trusted) in [
        ("old", "root", true),
        ("chained", "root", true),
        ("pinned", "pinned", true),
        ("pinned", "root", false),
        ("expired", "root", false),
        ("forged", "root", false),
        ("smuggled", "root", false),
        ("client_only", "root", false),
    ] {
        restart_with_certificate(stage.postgres(), certificate).await;
        let (url, root) = (stage.postgres().url(), stage.postgres().path(&format!("{root}.crt")));
        for (host, query, expected) in [
            ("127.0.0.1", "sslmode=require".into(), true),
            ("127.0.0.1", format!("sslmode=verify-ca&sslrootcert={root}"), is_trusted),
            ("localhost", format!("sslmode=verify-full&sslrootcert={root}"), is_trusted),
            ("127.0.0.1", format!("sslmode=verify-full&sslrootcert={root}"), false),
        ] {
            let url = url.replace("127.0.0.1", host) + &query;
            assert_eq!(verdicts(&mut stage, &url).await, [expected; 2], "{certificate} {url}");
        }
    }
}

#[tokio::test]
#[ignore = "needs postgresql and openssl"]
async fn certificates_of_version_1_work_on_both_sides_of_tls_1_2() {
    let mut stage = with_recipes().await;
    stage.postgres().sql("ALTER SYSTEM SET ssl_max_protocol_version = 'TLSv1.2'");
    restart_with_certificate(stage.postgres(), "old").await;
    let (launch, postgres) = (stage.sidecar(), stage.postgres());
    let url = postgres.url_for("by_certificate").replace("127.0.0.1", "localhost");
    let launch = launch
        .set("store.url", url)
        .set("store.ca_file", postgres.path("root.crt"))
        .set("store.client_cert_file", postgres.path("user.crt"))
        .set("store.client_key_file", postgres.path("user.key"));
    launch.run(&["status"]).await.ok();
}

#[tokio::test]
#[ignore = "needs postgresql"]
async fn prefer_goes_without_tls_if_the_handshake_fails_or_the_server_wants_none() {
    let mut stage = Stage::start(Kind::Postgres).await;
    let url = stage.postgres().url();
    let assert_falls_back = async |stage: &mut Stage| {
        stage.postgres().restart().await;
        let sidecar = stage.sidecar().start().await;
        assert_has(&sidecar.log(), "connected to Postgres without TLS");
        sidecar.stop().await;
        assert!(!verdicts(stage, &format!("{url}sslmode=require")).await[1]);
    };
    stage.postgres().sql("ALTER SYSTEM SET ssl_max_protocol_version = 'TLSv1.2'");
    stage.postgres().sql("ALTER SYSTEM SET ssl_ciphers = 'ECDHE-ECDSA-AES256-SHA'");
    assert_falls_back(&mut stage).await;
    stage.postgres().sql("ALTER SYSTEM RESET ALL");
    let access = "local all all trust\nhostnossl all all all scram-sha-256\n";
    fs::write(stage.postgres().path("hba.conf"), access).unwrap();
    assert_falls_back(&mut stage).await;
}

#[tokio::test]
#[ignore = "needs postgresql"]
async fn other_drivers_words_for_tls_are_obeyed() {
    let mut stage = Stage::start(Kind::Postgres).await;
    let (url, launch) = (stage.postgres().url(), stage.sidecar());
    let with = |query| launch.clone().set("store.url", format!("{url}{query}"));
    for query in ["ssl=true", "ssl=verify-full"] {
        assert_has(&with(query).run(&["status"]).await.failed(1), "set store.ca_file");
    }
    let _sidecar = with("ssl=disable").var("PGSSLMODE", "require").start().await;
    assert_eq!(stage.postgres().sql("SELECT count(*) FROM pg_stat_ssl WHERE ssl"), "0");
}

#[tokio::test]
#[ignore = "needs postgresql"]
async fn a_rollout_over_verified_tls_fails_no_call() {
    let mut stage = Stage::start(Kind::Postgres).await;
    let roots = stage.postgres().path("ca.pem");
    stage.postgres().parameters =
        format!("sslmode=verify-full&channel_binding=require&sslrootcert={roots}");
    assert_rolls_out(&stage).await;
}

#[tokio::test]
#[ignore = "needs postgresql"]
async fn each_sslmode_means_what_it_does_to_libpq() {
    let (mut stage, stranger) = (Stage::start(Kind::Postgres).await, PostgresServer::start().await);
    let (url, ours, others) =
        (stage.postgres().url(), stage.postgres().path("ca.pem"), stranger.path("ca.pem"));
    for (number, (host, mode, roots, expected)) in [
        ("127.0.0.1", "disable", "", Ok("f")),
        ("127.0.0.1", "", "", Ok("t")),
        ("localhost", "require", "", Ok("t")),
        ("localhost", "verify-ca", &ours, Ok("t")),
        ("localhost", "verify-full", &ours, Err("not valid for name")),
        ("localhost", "", &ours, Err("not valid for name")),
        ("127.0.0.1", "require", &others, Err("certificate")),
        ("localhost", "verify-ca", &others, Err("certificate")),
        ("127.0.0.1", "verify-full", "", Err("certificate")),
    ]
    .into_iter()
    .enumerate()
    {
        let url =
            format!("{}sslmode={mode}&application_name=n{number}", url.replace("127.0.0.1", host));
        let sidecar =
            stage.sidecar().set("store.url", url).set("store.ca_file", roots).spawn().await;
        match expected {
            Ok(is_tls) => {
                sidecar.ready().await;
                let ask = format!(
                    "SELECT DISTINCT ssl FROM pg_stat_ssl JOIN pg_stat_activity USING (pid) WHERE application_name = 'n{number}'"
                );
                assert_eq!(stage.postgres().sql(&ask), is_tls, "{mode}");
            }
            Err(why) => {
                assert_has(&items(&sidecar, "M1").await.error(503, "store_unavailable"), why)
            }
        }
    }
}

#[tokio::test]
#[ignore = "needs postgresql and openssl"]
async fn libpqs_variables_fill_in_what_the_url_leaves_open() {
    let mut stage = with_recipes().await;
    restart_with_certificate(stage.postgres(), "old").await;
    let url = stage.postgres().url().replace("127.0.0.1", "localhost");
    let [root, impostor, user, key] = ["root.crt", "impostor.crt", "user.crt", "user.key"]
        .map(|name| stage.postgres().path(name));
    let by_certificate = format!("postgres://by_certificate@{}", url.split_once('@').unwrap().1);
    let verify = ("PGSSLMODE", "verify-full");
    for (url, variables, code) in [
        (url.clone(), vec![verify], 1),
        (url.clone(), vec![verify, ("PGSSLROOTCERT", &impostor)], 1),
        (url.clone(), vec![verify, ("PGSSLROOTCERT", &root)], 0),
        (url.clone() + "sslmode=require", vec![verify, ("PGSSLROOTCERT", "system")], 0),
        (format!("{url}sslrootcert={impostor}"), vec![("PGSSLMODE", "disable")], 1),
        (url.clone() + "sslmode=disable", vec![("PGCHANNELBINDING", "require")], 1),
        (url.clone(), vec![("PGSSLCRL", "revoked.pem")], 2),
        (by_certificate.clone(), vec![], 1),
        (by_certificate, vec![("PGSSLCERT", &user), ("PGSSLKEY", &key)], 0),
    ] {
        let launch = stage.sidecar().set("store.url", &url);
        let launch = variables.iter().fold(launch, |launch, (name, value)| launch.var(name, value));
        let status = launch.run(&["status"]).await;
        assert_eq!(status.code, Some(code), "{url} {variables:?}: {status:?}");
    }
}

#[tokio::test]
#[ignore = "needs postgresql"]
async fn a_password_crosses_a_network_in_the_clear_only_if_sslmode_says_so() {
    let mut stage = Stage::start(Kind::Postgres).await;
    // This is loopback too, but under a name that the sidecar does not know for that.
    let (local, remote) =
        (stage.postgres().url(), stage.postgres().url().replace("127.0.0.1", "127.1"));
    for (method, has_tls, url, is_sent) in [
        ("password", false, remote.clone(), false),
        ("password", false, remote.clone() + "sslmode=prefer", false),
        ("password", false, remote.clone() + "sslmode=disable", true),
        ("password", false, local, true),
        ("password", true, remote.replace("127.1", "[::ffff:127.0.0.1]"), true),
        ("scram-sha-256", false, remote, true),
    ] {
        let kind = if has_tls { "hostssl" } else { "hostnossl" };
        let access = format!("local all all trust\n{kind} all all all {method}\n");
        fs::write(stage.postgres().path("hba.conf"), access).unwrap();
        stage.postgres().restart().await;
        let status = stage.sidecar().set("store.url", &url).run(&["status"]).await;
        assert_eq!(status.code == Some(0), is_sent, "{method} {url}: {status:?}");
        assert_eq!(status.stderr.contains("add sslmode=disable"), !is_sent, "{status:?}");
    }
}

#[tokio::test]
async fn a_server_with_no_tls_never_hears_the_plain_password_that_it_asks_for() {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    let server = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url =
        format!("postgres://app:the-password@127.1:{}/shop", server.local_addr().unwrap().port());
    let launch = Stage::start(Kind::Memory).await.sidecar().set("store.url", url);
    let mut heard = Vec::new();
    let serve = async {
        loop {
            let (mut client, mut bytes) = (server.accept().await.unwrap().0, [0; 1024]);
            while let Ok(length @ 1..) = client.read(&mut bytes).await {
                heard.extend(&bytes[..length]);
                let asks_for_tls = length == 8;
                let answer: &[u8] = if asks_for_tls { b"N" } else { b"R\0\0\0\x08\0\0\0\x03" };
                let _ = client.write_all(answer).await;
            }
        }
    };
    tokio::select! {
        status = launch.run(&["status"]) => assert_has(&status.failed(1), "add sslmode=disable"),
        () = serve => {}
    }
    let heard = String::from_utf8_lossy(&heard);
    assert!(heard.contains("shop") && !heard.contains("the-password"), "{heard}");
}

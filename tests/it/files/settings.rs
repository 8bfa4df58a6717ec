//! Variables, environments, paths and exit codes.

use serde_json::json;

use super::*;

#[tokio::test]
async fn each_environment_has_its_hosts_under_every_spelling() {
    let clover = Clover::start().await;
    let sandbox = ["sandbox.dev", "apisandbox.dev", "scl-sandbox.dev", "token-sandbox.dev"];
    let environments: [(&[&str], &[&str]); 5] = [
        (&["sandbox", "Sandbox"], &sandbox),
        (&["na", "US", "North America"], &["www", "api", "scl", "token"]),
        (&["eu", "Europe"], &["www.eu", "api.eu"]),
        (&["la", "LATAM"], &["www.la", "api.la"]),
        (&["ap", "Asia-Pacific"], &["www.ap", "api.ap"]),
    ];
    for (spellings, hosts) in environments {
        let url = |index: usize| hosts.get(index).map(|host| format!("https://{host}.clover.com"));
        let urls = json!({"authorize": url(0), "api": url(1), "ecommerce": url(2), "tokenization": url(3)});
        for spelling in spellings {
            let by_file = offline(&clover).config(MINIMAL.replace("sandbox", spelling));
            let by_variables =
                offline(&clover).var("CLOVER_ENVIRONMENT", spelling).var("CLOVER_APP_ID", "APP");
            let [by_file, by_variables] =
                [by_file, by_variables].map(|it| it.set("store.kind", "memory"));
            let settings = checked(&by_file).await;
            assert_eq!(settings["clover"]["environment"], spellings[0]);
            assert_eq!(settings["clover"]["urls"], urls);
            assert_eq!(checked(&by_variables).await, settings);
        }
    }
}

#[tokio::test]
async fn a_given_api_host_gets_no_real_host_beside_it_and_is_not_called() {
    let clover = Clover::start().await;
    let launch = offline(&clover).config(MINIMAL).set("clover.urls.api", clover.url() + "/");
    assert_eq!(
        checked(&launch).await["clover"]["urls"],
        json!({"authorize": null, "api": clover.url(), "ecommerce": null, "tokenization": null})
    );
    assert!(clover.journal().is_empty());
}

#[tokio::test]
async fn urls_with_a_trailing_slash_work() {
    let clover = Clover::start().await;
    let launch = clover.sidecar().set("clover.urls.api", clover.url() + "/");
    let sidecar = launch.set("clover.urls.authorize", clover.url() + "/").connected().await;
    sidecar.get(ITEMS).await.ok();

    let public = clover.sidecar().set("connect.public_url", "http://localhost:1/clover/");
    let status = public.start().await.admin("/status").await.ok();
    assert_eq!(status["redirect_uri"], "http://localhost:1/clover/callback");
}

#[tokio::test]
async fn every_setting_has_a_variable_that_overrides_the_file() {
    let clover = Clover::with(|options| options.tls = true).await;
    let before = checked(&offline(&clover).config(MINIMAL)).await;
    let secret = clover.write("secret", "0123456789abcdef0123456789abcdef");
    let roots = clover.write("roots.pem", clover.ca_pem().unwrap());
    let mut launch = offline(&clover).config(before.to_string());
    let mut wanted = leaves(&before);
    wanted.retain(|(key, _)| key != "merchants.seeds");
    for (key, value) in &mut wanted {
        let new = match (key.as_str(), &*value) {
            (_, Value::Bool(old)) => json!(!old),
            (_, Value::Number(old)) => json!(old.as_u64().unwrap() + 1),
            ("clover.environment", _) => json!("eu"),
            ("clover.flow", _) => json!("implicit"),
            ("store.kind", _) => json!("file"),
            ("store.path", _) => json!("/grants"),
            ("store.url", _) => json!("redis://localhost:1"),
            ("log.level", _) => json!("debug"),
            ("log.format", _) => json!("json"),
            ("proxy.take_over", _) => json!("none"),
            ("proxy.allow", _) => json!(["GET /a", "POST /b/**"]),
            ("merchants.allow", _) => json!(["A", "1E5"]),
            (key, _) if key.ends_with("ca_file") => json!(roots),
            (key, _) if key.ends_with("_file") => json!(secret),
            (key, _) if key.ends_with("listen") => json!("127.0.0.1:7"),
            (key, _) if key.contains("urls") => json!("https://localhost:1"),
            (key, _) if key.ends_with("_url") => json!("https://localhost:1/a"),
            ("clover.app_id", _) | (_, Value::Null) => json!("other"),
            _ => json!("7s"),
        };
        assert_ne!(new, *value, "{key}");
        launch = launch.set(key, new.to_string().replace(['"', '[', ']'], ""));
        *value = new;
    }
    let after = checked(&launch).await;
    for (key, value) in wanted {
        assert_eq!(*setting(&after, &key), value, "{key}");
    }
}

#[tokio::test]
async fn service_links_and_blank_variables_change_nothing() {
    let clover = Clover::start().await;
    let mut launch = offline(&clover).config(MINIMAL);
    let before = checked(&launch).await;
    // What Kubernetes injects for a Service with each of these names.
    let services = ["", "_SIDECAR", "_SIDECAR_ADMIN", "_SIDECAR_CONNECT", "_SIDECAR_PROXY"];
    for service in services {
        for (suffix, value) in [
            ("PORT", "tcp://10.0.0.1:4380"),
            ("PORT_4380_TCP", "tcp://10.0.0.1:4380"),
            ("PORT_4380_TCP_ADDR", "10.0.0.1"),
            ("SERVICE_HOST", "10.0.0.1"),
            ("SERVICE_PORT", "4380"),
        ] {
            launch = launch.var(&format!("CLOVER{service}_{suffix}"), value);
        }
    }
    let launch = launch.var("CLOVER_SIDECAR_LOG", " ").var("CLOVER_APP_ID", " ");
    assert_eq!(checked(&launch).await, before);
}

#[tokio::test]
async fn relative_paths_start_at_the_file_or_for_a_variable_at_the_working_directory() {
    let clover = Clover::start().await;
    let (secret, token) = (clover.write("secret", "a"), clover.write("token", "b"));
    let yaml = "  app_secret_file: secret\nproxy: {listen: 'unix:proxy.sock'}\n\
        merchants: {seeds: [{id: A, api_token_file: token}]}";
    let launch = offline(&clover).config(format!("{MINIMAL}{yaml}")).set("admin.socket", "a.sock");
    let settings = checked(&launch).await;
    assert_eq!(settings["clover"]["app_secret_file"], secret);
    assert_eq!(settings["merchants"]["seeds"][0]["api_token_file"], token);
    let socket = clover.path("proxy.sock");
    assert_eq!(settings["proxy"]["listen"], format!("unix:{}", socket.display()));
    assert_eq!(settings["admin"]["socket"], "a.sock");
}

#[tokio::test]
async fn a_store_path_that_would_move_with_each_release_is_refused() {
    let clover = Clover::start().await;
    let launch = offline(&clover).set("store.key", "k".repeat(32));
    let whole = std::env::current_dir().unwrap().join("grants");
    let why = refusal(&launch.clone().config(MINIMAL).set("store.path", "grants")).await;
    assert_has(&why, "CLOVER_SIDECAR_STORE_PATH is relative");
    assert_has(&why, whole.to_str().unwrap());

    let in_file = launch.config(format!("{MINIMAL}store: {{path: grants}}"));
    checked(&in_file).await;
    let in_production = in_file.set("clover.environment", "na");
    assert_has(&refusal(&in_production).await, clover.path("grants").to_str().unwrap());
    std::fs::create_dir(clover.path("grants")).unwrap();
    checked(&in_production).await;
}

#[tokio::test]
async fn settings_that_cannot_work_say_what_to_change() {
    let clover = Clover::start().await;
    assert_has(&refusal(&offline(&clover)).await, "CLOVER_ENVIRONMENT");
    assert_has(&refusal(&offline(&clover).set("clover.environment", "na")).await, "CLOVER_APP_ID");
    for (key, value, advice) in [
        ("clover.environment", "production", "CLOVER_ENVIRONMENT: expected one of sandbox, na"),
        ("clover.flow", "code", "CLOVER_APP_SECRET"),
        ("clover.urls.api", "http://clover.example", "only for loopback"),
        ("clover.urls.api", "https://clover.example/v3", "with no path"),
        ("clover.urls.api", "http://localhost:4380", "the sidecar's own proxy.listen"),
        ("proxy.listen", "0.0.0.0:4380", "set proxy.key_file"),
        ("proxy.key", "short", "at least 16 characters"),
        ("limits.max_wait", "30", "with its unit"),
        ("limits.replicas", "0", "from 1 to"),
        ("merchants.seeds", "A", "only be set in the config file"),
        ("store.kind", "file", "store.path is required"),
        ("store.path", "/grants", "CLOVER_SIDECAR_STORE_KEY is required"),
        ("clover.environment", "eu", "set CLOVER_SIDECAR_STORE_URL"),
        ("clover.urls.api", "https://api.clover.com", "set CLOVER_SIDECAR_STORE_URL"),
    ] {
        assert_has(&refusal(&offline(&clover).config(MINIMAL).set(key, value)).await, advice);
    }
}

#[tokio::test]
async fn the_kind_of_store_follows_from_its_place() {
    let clover = Clover::start().await;
    let launch = offline(&clover).config(MINIMAL).set("store.key", "k".repeat(32));
    for (key, place, kind, is_built) in [
        ("store.path", "/grants", "file", true),
        ("store.url", "postgres://localhost/shop", "postgres", cfg!(feature = "postgres")),
        ("store.url", "rediss://localhost", "redis", cfg!(feature = "redis")),
        ("store.secret_name", "grants", "kubernetes", cfg!(feature = "kubernetes")),
    ] {
        let launch = launch.clone().set(key, place);
        if is_built {
            assert_eq!(checked(&launch).await["store"]["kind"], kind);
        }
        assert_has(&refusal(&launch.set("store.kind", "memory")).await, "unset store.kind");
    }
    let both = launch.set("store.path", "/grants").set("store.secret_name", "grants");
    assert_has(&refusal(&both).await, "CLOVER_SIDECAR_STORE_KIND");
}

#[tokio::test]
async fn every_problem_is_listed_at_once_and_none_that_only_follows_from_another() {
    let launch = offline(&Clover::start().await)
        .set("clover.environment", "production")
        .set("log.level", "loud")
        .set("proxy.listen", "0.0.0.0:4380")
        .set("store.kind", "postgres")
        .set("store.url", "localhost")
        .set("store.key", "short");
    let why = refusal(&launch).await;
    assert_has(&why, "the settings have 6 problems");
    for variable in ["ENVIRONMENT", "LOG_LEVEL", "STORE_URL", "STORE_KEY", "APP_ID", "PROXY_KEY"] {
        assert_eq!(why.lines().filter(|line| line.contains(variable)).count(), 1, "{why}");
    }
    assert_eq!(launch.run(&["run"]).await.failed(2), why);
}

#[tokio::test]
async fn exit_codes_tell_bad_input_from_failure() {
    let clover = Clover::start().await;
    let launch = clover.sidecar();
    launch.run(&["check"]).await.ok();
    assert_has(&launch.run(&["disconnect", "A"]).await.failed(1), "no sidecar answers");
    assert_has(&launch.run(&["chekc"]).await.failed(2), "check");
    let missing = launch.run(&["check", "--config", "missing.yaml"]).await.failed(2);
    assert_has(&missing, "missing.yaml: cannot be read");
    assert_has(&launch.set("log.level", "loud").run(&["run"]).await.failed(2), "LOG_LEVEL");
}

#[tokio::test]
async fn a_port_variable_that_is_not_set_is_named() {
    let launch = Clover::start().await.sidecar().set("proxy.listen", "127.0.0.1:$PORT");
    assert_has(&launch.run(&["check"]).await.failed(2), "PORT is not set");
}

//! `run -- COMMAND`, around a shell. `stores/platform.rs` runs real applications.

use rustix::process::Signal;

use crate::harness::*;

/// Prints each signal that it gets, and ends after USR1.
const LISTENER: &str = r#"for s in INT TERM HUP QUIT; do trap "echo $s" $s; done; trap 'exit 3' USR1
    echo $$; while :; do (trap '' INT TERM HUP QUIT; exec sleep 0.02) & wait; done"#;

async fn variables_of(launch: &Launch) -> Vec<(String, String)> {
    let printed = launch.run(&["run", "--", "/usr/bin/env"]).await.ok();
    printed
        .lines()
        .filter_map(|line| line.split_once('='))
        .map(|(a, b)| (a.into(), b.into()))
        .collect()
}

fn value<'a>(variables: &'a [(String, String)], name: &str) -> Option<&'a str> {
    variables.iter().find(|it| it.0 == name).map(|it| it.1.as_str())
}

#[tokio::test]
async fn the_command_gets_the_proxys_url_and_none_of_the_sidecars_secrets() {
    let clover = Clover::start().await;
    let launch = clover.sidecar().with_store().set("proxy.key", "k".repeat(20)).var("PORT", 3000);
    let (first, second) = (variables_of(&launch).await, variables_of(&launch).await);
    assert!(value(&first, "CLOVER_SIDECAR_URL").unwrap().starts_with("http://127.0.0.1:"));
    assert_eq!(value(&first, "PORT"), Some("3000"));
    assert!(first.iter().all(|(name, _)| !name.contains("_STORE_") && !name.contains("_KEY")));
    let stand_in = value(&first, "CLOVER_APP_SECRET").unwrap();
    assert_eq!((stand_in.len(), Some(stand_in)), (36, value(&second, "CLOVER_APP_SECRET")));

    let other = launch.clone().var("CLOVER_SIDECAR_APP_SECRET", "another-secret");
    let own = variables_of(&other.clone().var("CLOVER_APP_SECRET", "the-apps-own")).await;
    assert_eq!(value(&own, "CLOVER_APP_SECRET"), Some("the-apps-own"));
    let other = variables_of(&other.var("CLOVER_APP_SECRET", "another-secret")).await;
    assert_eq!(value(&other, "CLOVER_SIDECAR_APP_SECRET"), None);
    let others = value(&other, "CLOVER_APP_SECRET").unwrap();
    assert!(others != stand_in && others != "another-secret");
    assert_eq!(value(&variables_of(&launch.without_secret()).await, "CLOVER_APP_SECRET"), None);
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn the_command_finds_no_secret_in_proc() {
    let clover = Clover::start().await;
    let launch = clover.sidecar().with_store().set("proxy.key", "the-caller-key-0123456789");
    // For root the variables are blank. Any other user is refused, as root is without its capabilities.
    let printed =
        launch.run(&["run", "--", "/bin/sh", "-c", "/bin/cat /proc/$PPID/environ; true"]).await;
    for name in ["CLOVER_APP_SECRET", "CLOVER_SIDECAR_STORE_KEY", "CLOVER_SIDECAR_PROXY_KEY"] {
        assert!(!printed.stdout.contains(&launch.variables[name]), "{name}");
    }
    assert!(
        printed.stdout.contains("CLOVER_APP_ID=") || printed.stderr.contains("Permission denied")
    );

    let without_capabilities: &[&str] = match rustix::process::geteuid().is_root() {
        true => &["setpriv", "--bounding-set=-all", "--inh-caps=-all"],
        false => &[],
    };
    let reader =
        launch.around(without_capabilities, &["sh", "-c", "exec < /proc/$PPID/mem"]).output().await;
    assert_has(&Output::from(reader.unwrap()).stderr, "mem: Permission denied");
}

#[tokio::test]
async fn the_command_cannot_take_tokens_out_and_the_operator_can() {
    let clover = Clover::start().await;
    let merchant = clover.merchant(0);
    let launch = || clover.sidecar().drop_in();
    for (launch, has_a_secret) in
        [(launch().with_store(), true), (launch(), true), (launch().without_secret(), false)]
    {
        let script = format!(
            "read connected; for command in 'export -' 'export - --stop-refreshing' 'placeholder {merchant}'; do \
                 {} $command 2>&1 | head -n 1; done; exec sleep 600",
            launch.binary
        );
        let mut wrapped = launch.wrap(&["sh", "-c", &script]).await;
        wrapped.sidecar.ready().await;
        wrapped.sidecar.consent(&merchant).await;
        wrapped.sidecar.type_line().await;
        for _ in 0..3 {
            assert_has(&wrapped.line().await.unwrap(), "hands tokens only to a command that has");
        }
        assert_eq!(wrapped.sidecar.status_of(&merchant).await["state"], "connected");
        if has_a_secret {
            assert_has(&wrapped.sidecar.export(&[]).await.stdout, "refresh_token");
        }
        wrapped.signal_group(Signal::KILL);
    }
}

#[tokio::test]
async fn the_stand_in_does_the_app_secrets_work_even_with_a_caller_key() {
    let clover = Clover::start().await;
    let launch = clover.sidecar().with_store().set("proxy.key", "k".repeat(20));
    let stand_in = value(&variables_of(&launch).await, "CLOVER_APP_SECRET").unwrap().to_owned();
    let sidecar = launch.clone().drop_in().start().await;
    let (app, merchant) = (clover.app_id(), clover.merchant(0));
    let code = clover.code(&merchant).await;
    let body = serde_json::json!({"client_id": app, "client_secret": stand_in, "code": code});
    token_in(&sidecar, &sidecar.post("/oauth/v2/token", body).await);
    let path = format!("/v3/apps/{app}/merchants/{merchant}/notifications");
    let notify = sidecar.request(reqwest::Method::POST, &path).bearer_auth(&stand_in);
    assert_eq!(Reply::of(notify.json(&serde_json::json!({"event": "a"}))).await.status, 200);
    sidecar.stop().await;

    call_with(&launch.start().await, &stand_in, ITEMS).await.error(403, "forbidden");
}

#[tokio::test]
async fn the_exit_code_and_the_streams_are_the_commands() {
    let launch = Clover::start().await.sidecar();
    let run = async |script| {
        launch.run_with_input(&["run", "--", "/bin/sh", "-c", script], "typed\n").await
    };
    assert_eq!(run("read line; echo $line").await.ok(), "typed\n");
    assert_has(&run("echo complaint >&2; exit 42").await.failed(42), "complaint");
    run("kill -KILL $$").await.failed(137);
    assert_has(&launch.run(&["run", "--", "node server.js"]).await.failed(2), "no quotes");
}

#[tokio::test]
async fn each_signal_reaches_the_command_once_whoever_it_was_sent_to() {
    let launch = Clover::start().await.sidecar();
    let mut wrapped = launch.wrap(&["sh", "-c", LISTENER]).await;
    wrapped.line().await.unwrap();
    let signals = [
        (Signal::INT, "INT"),
        (Signal::TERM, "TERM"),
        (Signal::HUP, "HUP"),
        (Signal::QUIT, "QUIT"),
    ];
    for (index, (signal, name)) in signals.into_iter().enumerate() {
        wrapped.signal_group(signal);
        assert_eq!(wrapped.line().await.unwrap(), name);
        // The sidecar takes signals in turn, so a doubled one would come before this one.
        wrapped.sidecar.logged(&format!("signal {} has reached", signal.as_raw())).await;
        let (next, name) = signals[(index + 1) % 4];
        wrapped.sidecar.signal(next);
        assert_eq!(wrapped.line().await.unwrap(), name);
    }
    assert_eq!(wrapped.sidecar.get("/_sidecar/ready").await.status, 200);
    wrapped.sidecar.signal(Signal::USR1);
    assert_eq!((wrapped.sidecar.exit_code().await, wrapped.line().await), (Some(3), None));
}

#[tokio::test]
async fn a_command_does_not_outlive_a_killed_sidecar_or_a_shutdown() {
    let launch = Clover::start().await.sidecar();
    let sleeper = ["sh", "-c", "sh -c 'echo started; exec sleep 600'; true"];
    let mut wrapped = launch.wrap(&sleeper).await;
    wrapped.line().await.unwrap();
    wrapped.sidecar.logged("started the command").await;
    wrapped.sidecar.signal(Signal::KILL);
    assert_eq!(wrapped.line().await, None);

    let mut wrapped = launch.wrap(&sleeper).await;
    wrapped.line().await.unwrap();
    launch.run(&["shutdown"]).await.ok();
    assert_eq!(wrapped.sidecar.exit_code().await, Some(143));
}

#[tokio::test]
async fn a_process_that_ignores_the_signal_delays_the_exit_only_for_the_shutdown_timeout() {
    let launch = Clover::start().await.sidecar().set("shutdown.timeout", "1s");
    let deaf = r#"sh -c 'trap "" TERM; echo $$; exec sleep 600'; true"#;
    let mut wrapped = launch.wrap(&["sh", "-c", deaf]).await;
    let orphan = wrapped.line().await.unwrap().parse().unwrap();
    wrapped.sidecar.signal(Signal::TERM);
    wrapped.sidecar.logged("processes that do not stop").await;
    signal_process(orphan, Signal::KILL);
    assert_eq!(wrapped.sidecar.exit_code().await, Some(143));
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_command_that_leaves_a_daemon_is_told_what_to_type() {
    let launch = Clover::start().await.sidecar();
    let daemon = ["sh", "-c", "setsid sleep 600 >/dev/null 2>&1 & echo $!"];
    let output = Output::from(launch.around(&[], &daemon).output().await.unwrap());
    assert_has(&output.stderr, "run -- pm2-runtime app.js");
    signal_process(output.ok().trim().parse().unwrap(), Signal::KILL);

    // The test plays a manager that was running already, and starts the application for the command.
    let mut wrapped = launch.wrap(&["sh", "-c", "echo $CLOVER_SIDECAR_PID; read line"]).await;
    let launch = launch.set("pid", wrapped.line().await.unwrap());
    let application = launch.program("/bin/sleep", &["600"]).spawn().unwrap();
    wrapped.sidecar.type_line().await;
    let told = wrapped.sidecar.logged("left processes running").await;
    assert_eq!(told["pids"], format!("[{}]", application.id().unwrap()));
    assert_eq!(wrapped.sidecar.exit_code().await, Some(0));
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_reload_long_ago_does_not_make_a_crash_wait_for_what_it_leaves() {
    let launch = Clover::start().await.sidecar().set("shutdown.timeout", "1h");
    let script = r#"trap "" HUP; sleep 600 >/dev/null 2>&1 & echo $!; read line; exit 7"#;
    let mut wrapped = launch.wrap(&["sh", "-c", script]).await;
    let left = wrapped.line().await.unwrap().parse().unwrap();
    wrapped.signal_group(Signal::HUP);
    wrapped.sidecar.logged("has reached the command").await;
    wrapped.sidecar.type_line().await;
    wrapped.sidecar.logged("left processes running").await;
    assert_eq!(wrapped.sidecar.exit_code().await, Some(7));
    signal_process(left, Signal::KILL);
}

#[tokio::test]
async fn a_child_that_a_shell_has_left_to_the_sidecar_is_no_daemon() {
    let launch = Clover::start().await.sidecar().with_store().set("log.level", "warn");
    let logger = ["bash", "-c", r#"exec "$@" > >(cat)"#, "-"];
    let output = Output::from(launch.around(&logger, &["echo", "done"]).output().await.unwrap());
    assert_eq!((&*output.stdout, &*output.stderr), ("done\n", ""));
}

#[tokio::test]
async fn no_refresh_that_a_kill_would_lose_begins_while_the_command_takes_its_time_to_stop() {
    for (secret, status) in [(false, 503), (true, 200)] {
        let clover = Clover::start().await;
        let launch = clover.sidecar().set("shutdown.timeout", "1s");
        let launch = if secret { launch } else { launch.without_secret() };
        let mut wrapped = launch.wrap(&["sh", "-c", LISTENER]).await;
        wrapped.line().await.unwrap();
        wrapped.sidecar.consent(&clover.merchant(0)).await;
        wrapped.sidecar.signal(Signal::TERM);
        wrapped.line().await.unwrap();
        wrapped.sidecar.get(ITEMS).await.ok();
        clover.expire_access_tokens(&clover.merchant(0));
        assert_eq!(wrapped.sidecar.get(ITEMS).await.status, status);
    }
}

#[tokio::test]
async fn a_deploy_with_a_wrong_sealing_key_fails() {
    let launch = Clover::start().await.sidecar().with_store();
    launch.connected().await.stop().await;
    let wrong = launch.clone().set("store.key", "w".repeat(32));
    let output = wrong.run(&["run", "--", "/bin/echo", "started"]).await;
    assert_eq!(output.stdout, "");
    assert_has(&output.failed(1), "open no record");
    assert_eq!(wrong.locked_out().await.get("/_sidecar/ready").await.status, 503);
}

#[tokio::test]
async fn the_launchers_death_stops_the_sidecar() {
    let launch = Clover::start().await.sidecar();
    let launcher = ["sh", "-c", r#"CLOVER_SIDECAR_LAUNCHER_PID=$$ "$@" & wait"#, "-"];
    let command = launch.around(&launcher, &["sh", "-c", "echo started; exec sleep 600"]);
    let mut wrapped = Wrapped::spawn(&launch, command).await;
    wrapped.line().await.unwrap();
    wrapped.sidecar.signal(Signal::KILL);
    assert_eq!(wrapped.line().await, None);
}

#[cfg(feature = "postgres")]
#[tokio::test]
async fn the_command_is_not_started_without_its_store_or_its_port() {
    let (clover, nobody) = (Clover::start().await, ReservedPort::new());
    let launch = clover.sidecar().set("store.kind", "postgres").set("store.key", "k".repeat(32));
    let launch = launch.set("store.url", format!("postgres://app@{}/shop", nobody.address));
    let late = launch.run(&["run", "--ready-timeout", "300ms", "--", "/bin/echo", "started"]).await;
    assert_eq!(late.stdout, "");
    assert_has(&late.failed(1), "the store did not answer");

    let mut waiting = launch.wrap(&["echo", "started"]).await;
    waiting.sidecar.signal(Signal::TERM);
    assert_eq!((waiting.sidecar.exit_code().await, waiting.line().await), (Some(143), None));

    let greedy = clover.sidecar().var("PORT", 3000).set("proxy.listen", "127.0.0.1:$PORT");
    assert_has(
        &greedy.run(&["run", "--", "/bin/true"]).await.failed(2),
        "$PORT belongs to the command",
    );
}

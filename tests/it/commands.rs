//! `demo`, `simulate`, `check --live` and the completions.

use std::process::Stdio;

use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::process::Child;

use crate::harness::*;

#[tokio::test]
async fn the_demo_prints_calls_that_work_and_ignores_real_settings() {
    let clover = Clover::start().await;
    let mut demo = clover.sidecar().set("store.kind", "redis").command(&["demo"]).spawn().unwrap();
    let printed = lines_until(&mut demo, "Ctrl-C").await;
    let urls: Vec<_> =
        printed.split([' ', '\'', '\n']).filter(|word| word.contains("/v3/")).collect();
    assert_eq!(urls.len(), 3, "{printed}");
    for url in urls {
        assert!(
            !Reply::of(clover.client().get(url)).await.ok()["elements"]
                .as_array()
                .unwrap()
                .is_empty()
        );
    }
    assert_eq!(clover.counters().connections, 0);
}

#[tokio::test]
async fn the_demo_follows_a_reference_and_gives_its_command_a_stand_in_for_the_app_secret() {
    let launch = Clover::start().await.sidecar().without_secret();
    let launch = launch.set("log.level", "$LEVEL").var("LEVEL", "error");
    let output = launch.run(&["demo", "--", "/bin/sh", "-c", "echo ${#CLOVER_APP_SECRET}"]).await;
    assert_eq!((&*output.stdout, &*output.stderr), ("36\n", ""));
}

#[tokio::test]
async fn the_demo_runs_commands_side_by_side_and_exits_with_their_codes() {
    let clover = Clover::start().await;
    let script = r#"echo "$CLOVER_SIDECAR_URL $CLOVER_SIMULATOR_URL ready"; read code; exit $code"#;
    let mut demos = Vec::new();
    for (flags, connected, unnamed) in [(&[][..], 1, 200), (&["--merchants", "5"], 5, 400)] {
        let arguments = [&["demo"], flags, &["--", "sh", "-c", script]].concat();
        // The listeners of a real app must not be used, even if they are set.
        let launch = clover.sidecar().set("proxy.listen", clover.url().replace("http://", ""));
        let mut demo = launch.command(&arguments).stdin(Stdio::piped()).spawn().unwrap();
        let printed = lines_until(&mut demo, "ready").await;
        let [sidecar, simulator, _] = printed.split(' ').collect::<Vec<_>>()[..] else {
            panic!("{printed}")
        };
        let get = async |url: String| Reply::of(clover.client().get(url)).await;
        let page = get(format!("{sidecar}/_sidecar/v1/merchants?state=connected")).await.ok();
        assert_eq!(page["merchants"].as_array().unwrap().len(), connected);
        assert_eq!(get(format!("{sidecar}{ITEMS}")).await.status, unnamed);
        assert_eq!(
            get(format!("{simulator}/_simulator/merchants/SIMSHOP000000")).await.ok()["grant_is_alive"],
            true
        );
        demos.push(demo);
    }
    for (mut demo, code) in demos.into_iter().zip([0, 7]) {
        demo.stdin.take().unwrap().write_all(format!("{code}\n").as_bytes()).await.unwrap();
        assert_eq!(demo.wait().await.unwrap().code(), Some(code));
    }
    assert_eq!(clover.counters().connections, 0);
}

#[tokio::test]
async fn simulate_prints_the_variables_that_point_a_sidecar_at_it() {
    let clover = Clover::start().await;
    let ca_file = clover.path("ca.pem").display().to_string();
    let arguments = ["simulate", "--listen", "127.0.0.1:0", "--tls", "--ca-out", &ca_file];
    let mut simulator = clover.sidecar().command(&arguments).spawn().unwrap();
    let printed = lines_until(&mut simulator, "first merchant").await;
    let variables =
        printed.lines().filter_map(|line| line.strip_prefix("export ")?.split_once('='));
    let launch = variables
        .fold(clover.sidecar(), |launch, (name, value)| launch.var(name, value.trim_matches('\'')));
    assert_eq!(
        launch.run(&["check", "--live"]).await.stdout.matches("has a trusted certificate").count(),
        3
    );
}

#[tokio::test]
async fn check_live_walks_the_whole_way() {
    let clover = Clover::with(|options| options.tls = true).await;
    let sidecar =
        clover.sidecar().set("proxy.key", "a-caller-key-of-some-length").connected().await;
    let report = sidecar
        .launch
        .clone()
        .set("proxy.listen", &sidecar.proxy)
        .run(&["check", "--live"])
        .await
        .ok();
    let steps: Vec<_> =
        report.lines().map(|line| line.split_whitespace().nth(1).unwrap()).collect();
    assert_eq!(steps, ["DNS", "TLS", "Clock", "DNS", "TLS", "DNS", "TLS", "Sidecar", "Read"]);
    assert_has(&report, &clover.merchant(0));
}

#[tokio::test]
async fn check_live_follows_the_mode_of_the_running_sidecar() {
    let clover = Clover::start().await;
    let (sidecar, merchant) = (clover.sidecar().drop_in().start().await, clover.merchant(0));
    sidecar.connect_app(&merchant).await;
    let launch = sidecar.launch.clone().set("proxy.listen", &sidecar.proxy);
    let without_flag = launch.set("proxy.drop_in", "false");
    without_flag.run(&["check", "--live", "--merchant", &merchant]).await.ok();
    let unmoved = without_flag.run(&["check", "--live", "--merchant", &clover.merchant(1)]).await;
    assert_has(&unmoved.stdout, "choose a merchant that the sidecar keeps");
}

#[tokio::test]
async fn a_port_that_is_taken_is_reported_with_its_setting() {
    let clover = Clover::start().await;
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    for setting in ["proxy.listen", "connect.listen", "admin.listen"] {
        let launch = clover.sidecar().set(setting, taken.local_addr().unwrap().to_string());
        let error = launch.run(&["run"]).await.stderr;
        assert_has(&error, &format!("{setting}: cannot listen on"));
        assert_has(&error, "is another sidecar running?");
    }
}

#[tokio::test]
async fn check_live_explains_each_failure() {
    let clover = Clover::with(|options| options.tls = true).await;
    let (stranger, nobody) =
        (Clover::with(|options| options.tls = true).await, ReservedPort::new());
    let sidecar = clover.sidecar().set("merchants.default", "").start().await;
    let launch = || sidecar.launch.clone().set("proxy.listen", &sidecar.proxy);
    let explains = async |launch: Launch, why: &str| {
        let output = launch.run(&["check", "--live"]).await;
        assert!(
            output.stdout.lines().any(|line| line.starts_with("FAILED") && line.contains(why)),
            "{why}: {output:?}"
        );
        output.failed(1);
    };
    explains(launch(), &sidecar.link()).await;
    explains(clover.sidecar(), "no sidecar answers").await;
    explains(launch().set("clover.urls.api", stranger.url()), "inspects TLS").await;
    explains(launch().set("clover.urls.api", format!("https://{}", nobody.address)), "firewall")
        .await;

    sidecar.consent(&clover.merchant(0)).await;
    clover.configure(|behaviour| {
        (behaviour.clock_skew, behaviour.denied) = (600, vec!["merchant".into()])
    });
    explains(launch(), "behind Clover").await;
    explains(launch(), "Merchant read permission").await;
    sidecar.consent(&clover.merchant(1)).await;
    explains(launch(), "--merchant").await;
}

#[tokio::test]
async fn completions_name_the_commands() {
    let launch = Clover::start().await.sidecar();
    for shell in ["bash", "zsh", "fish"] {
        assert_has(&launch.run(&["completions", shell]).await.ok(), "disconnect");
    }
    launch.run(&["completions", "teletype"]).await.failed(2);
}

async fn lines_until(child: &mut Child, last: &str) -> String {
    let (mut stdout, mut printed) = (BufReader::new(child.stdout.as_mut().unwrap()), String::new());
    while !printed.contains(last) {
        let read =
            tokio::time::timeout(PATIENCE, stdout.read_line(&mut printed)).await.unwrap().unwrap();
        assert!(read > 0, "it ended after: {printed}");
    }
    printed
}

#[tokio::test]
#[ignore = "needs curl"]
async fn the_drop_in_demo_prints_lines_that_work_in_turn() {
    let clover = Clover::start().await;
    let mut demo = clover.sidecar().command(&["demo", "--drop-in"]).spawn().unwrap();
    let printed = lines_until(&mut demo, "Ctrl-C").await;
    let script: Vec<_> = printed.lines().filter(|line| line.starts_with("  ")).collect();
    let mut shell = tokio::process::Command::new("sh");
    let ran = shell.args(["-ec", &script.join("\n")]).env("no_proxy", "*").output().await.unwrap();
    let mut rest = str::from_utf8(&ran.stdout).unwrap();
    for expected in
        ["merchant:SIMSHOP000000:", "Espresso", "expires_in", "disconnected", "unauthorized"]
    {
        rest = rest.split_once(expected).unwrap_or_else(|| panic!("no {expected} in {ran:?}")).1;
    }
}

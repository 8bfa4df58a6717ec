//! The command of `run -- COMMAND` gets what it would get with no sidecar.
#![cfg(target_os = "linux")]

use rustix::process::Signal;
use rustix_libc_wrappers::process::SignalExt;

use crate::harness::*;

/// Runs `script` through `outer`, first bare and then under the sidecar, and returns the common output.
async fn same_as_bare(outer: &str, script: &str) -> String {
    let launch = Clover::start().await.sidecar();
    let (outer, command) = (["sh", "-c", outer, "-"], ["sh", "-c", script]);
    let bare = launch.program("/bin/sh", &[&outer[1..], &command].concat()).output().await;
    let wrapped = launch.around(&outer, &command).output().await;
    let [bare, wrapped] = [bare, wrapped].map(|output| Output::from(output.unwrap()).ok());
    assert_eq!(wrapped, bare);
    bare
}

#[tokio::test]
async fn it_has_the_same_limits_and_descriptors() {
    let report = "ulimit -n; ls -m /proc/$$/fd; echo";
    let outer = format!(r#"ulimit -S -n 256; exec 3</dev/null 7</dev/null; {report}; exec "$@""#);
    let launch = Clover::start().await.sidecar();
    let printed = launch.around(&["sh", "-c", &outer, "-"], &["sh", "-c", report]).output().await;
    let printed = Output::from(printed.unwrap()).ok();
    let (before, after) = printed.trim().split_once("\n\n").unwrap();
    assert_eq!((after, &after[..4]), (before, "256\n"));
}

#[tokio::test]
async fn systemds_variables_name_the_command_only_if_they_named_the_sidecar() {
    let outer = r#"LISTEN_PID=$$ SYSTEMD_EXEC_PID=$$ WATCHDOG_PID=1 exec "$@""#;
    let script = "echo $((LISTEN_PID - $$)) $((SYSTEMD_EXEC_PID - $$)) $WATCHDOG_PID";
    assert_eq!(same_as_bare(outer, script).await, "0 0 1\n");
}

#[tokio::test]
async fn a_signal_that_was_ignored_stays_ignored() {
    let outer = r#"trap "" HUP INT USR2; exec "$@""#;
    let script = "kill -HUP $$; kill -INT $$; kill -USR2 $$; echo alive";
    assert_eq!(same_as_bare(outer, script).await, "alive\n");
}

#[tokio::test]
async fn every_signal_reaches_it_once_and_none_stops_the_proxy() {
    let signals = [
        Signal::USR2,
        Signal::TTIN,
        Signal::TTOU,
        Signal::TSTP,
        Signal::CONT,
        Signal::WINCH,
        Signal::ALARM,
        Signal::ABORT,
        Signal::rt(3).unwrap(),
    ];
    let numbers = signals.map(|signal| signal.as_raw().to_string()).join(" ");
    let script = format!(
        r#"for s in {numbers}; do trap "echo $s" $s; done; echo; while :; do read line; done"#
    );
    let mut wrapped = Clover::start().await.sidecar().wrap(&["sh", "-c", &script]).await;
    wrapped.line().await.unwrap();
    for signal in signals {
        let number = signal.as_raw().to_string();
        wrapped.signal_group(signal);
        assert_eq!(wrapped.line().await.unwrap(), number);
        wrapped.sidecar.logged(&format!("signal {number} has reached")).await;
    }
    // The sidecar takes signals in turn, so a doubled one would come before the next.
    for signal in signals {
        wrapped.sidecar.signal(signal);
        assert_eq!(wrapped.line().await.unwrap(), signal.as_raw().to_string());
        assert_eq!(wrapped.sidecar.get("/_sidecar/ready").await.status, 200);
    }
}

#[tokio::test]
async fn ctrl_z_stops_the_job_and_fg_resumes_it() {
    let (launch, (mut user, terminal)) = (Clover::start().await.sidecar(), terminal());
    let shell = ["setsid", "--ctty", "sh", "-mc", r#""$@"; echo stopped; fg >/dev/null"#, "-"];
    let mut command =
        launch.around(&shell, &["sh", "-c", "echo started; read line; echo $line; exit 7"]);
    command.stdin(terminal);
    let mut wrapped = Wrapped::spawn(&launch, command).await;
    wrapped.line().await.unwrap();
    for (keys, expected) in [("\x1a", "stopped"), ("typed\n", "typed")] {
        std::io::Write::write_all(&mut user, keys.as_bytes()).unwrap();
        assert_eq!(wrapped.line().await.unwrap(), expected);
    }
    assert_eq!(wrapped.sidecar.exit_code().await, Some(7));
}

#[tokio::test]
async fn the_sidecar_dies_of_the_ctrl_c_that_the_command_died_of() {
    let launch = Clover::start().await.sidecar();
    let mut wrapped = launch.wrap(&["sh", "-c", "echo; exec sleep 600"]).await;
    wrapped.line().await.unwrap();
    wrapped.signal_group(Signal::INT);
    assert_eq!(wrapped.sidecar.exit_code().await, None);
}

#[tokio::test]
async fn a_job_that_the_application_starts_is_told_to_drop_its_own_sidecar() {
    let launch = Clover::start().await.sidecar().with_store();
    let nested = launch.run(&["run", "--", &launch.binary, "run", "--", "/bin/true"]).await;
    assert_has(&nested.failed(1), "drop the inner `clover-sidecar run --`");
}

#[tokio::test]
async fn variables_may_come_before_the_command_and_the_dashes_may_be_missing() {
    let launch = Clover::start().await.sidecar();
    let command = ["NODE_ENV=a=b c", "/bin/sh", "-c", "echo $NODE_ENV $*", "-", "--", "--drop-in"];
    for start in [&["run", "--"][..], &["run"], &["demo"]] {
        assert_eq!(launch.run(&[start, &command].concat()).await.ok(), "a=b c -- --drop-in\n");
    }
    let guard = launch.run(&["run", "--", "CLOVER_ENVIRONMENT=sandbox", "/bin/true"]).await;
    assert_has(&guard.failed(2), "put it before `clover-sidecar`");
    assert_has(&launch.run(&["run", "--", "A=1 node app.js"]).await.failed(2), "no quotes");
}

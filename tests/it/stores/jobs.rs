//! A job under `run -- COMMAND` beside the web app, with the same variables and so the same ports.

use std::process::Stdio;

use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::process::{Child, Command};

use super::stage::*;
use crate::harness::*;

/// Prints its proxy's URL, and ends with 7 after a line of input.
const PROGRAM: [&str; 3] = ["sh", "-c", "echo $CLOVER_SIDECAR_URL; read line; exit 7"];

/// A command that has started, whichever sidecar serves it.
struct Job {
    process: Child,
    url: String,
    clover: Clover,
}

impl Job {
    async fn start(launch: &Launch) -> Self {
        Self::spawn(launch, launch.around(&[], &PROGRAM)).await
    }

    async fn spawn(launch: &Launch, mut command: Command) -> Self {
        let mut process = command.stderr(Stdio::null()).spawn().unwrap();
        let mut lines = BufReader::new(process.stdout.take().unwrap()).lines();
        let url = lines.next_line().await.unwrap().expect("the command should start");
        Self { process, url, clover: launch.clover.clone() }
    }

    /// Calls Clover on a new connection.
    async fn call(&self) -> Reply {
        let call = self.clover.client().get(format!("{}{ITEMS}", self.url));
        Reply::of(call.header("connection", "close")).await
    }

    async fn end(mut self) {
        self.process.stdin.take().unwrap().write_all(b"\n").await.unwrap();
        assert_eq!(self.process.wait().await.unwrap().code(), Some(7));
    }
}

/// Gives the listeners fixed ports, and the admin socket its default place.
fn on_fixed_ports(launch: Launch) -> (Launch, [ReservedPort; 3]) {
    let ports = [(); 3].map(|()| ReservedPort::new());
    let listeners = ["proxy.listen", "connect.listen", "admin.listen"].into_iter().zip(&ports);
    let launch = listeners.fold(launch, |launch, (key, port)| launch.set(key, port.address));
    (launch.set("admin.socket", ""), ports)
}

on!(a_job_is_served_and_leaves_the_web_app_as_it_was: memory, file, kubernetes, redis, postgres);
async fn a_job_is_served_and_leaves_the_web_app_as_it_was(kind: Kind) {
    let stage = Stage::start(kind).await;
    let ((launch, _ports), merchant) = (on_fixed_ports(stage.sidecar()), stage.clover.merchant(0));
    let mut web = launch.wrap(&PROGRAM).await;
    web.line().await.unwrap();
    web.sidecar.consent(&merchant).await;

    let job = Job::start(&launch).await;
    stage.clover.expire_access_tokens(&merchant);
    job.call().await.ok();
    job.end().await;
    assert_has(&launch.run(&["status"]).await.ok(), &merchant);
    web.sidecar.get(ITEMS).await.ok();
    stage.assert_rotates(&web.sidecar, &merchant).await;
}

on!(a_web_app_that_restarts_during_a_job_gets_its_ports_back: file, kubernetes, postgres);
async fn a_web_app_that_restarts_during_a_job_gets_its_ports_back(kind: Kind) {
    let stage = Stage::start(kind).await;
    let (launch, [proxy, connect, admin]) = on_fixed_ports(stage.sidecar());
    let get = |port: &ReservedPort, path| {
        stage.clover.client().get(format!("http://{}{path}", port.address))
    };
    let is_ready = async || get(&admin, "/readyz").send().await.is_ok_and(|it| it.status() == 200);
    launch.connected().await.stop().await;
    let (old, job) = (Job::start(&launch).await, Job::start(&launch).await);
    old.end().await;
    job.call().await.ok();
    eventually("the job has the ports", is_ready).await;

    let new = Job::start(&launch).await;
    job.end().await;
    new.call().await.ok();
    eventually("the web app has the ports", is_ready).await;
    let link = format!("http://localhost:{}/connect", connect.address.port());
    Browser::new(&stage.clover).consent(&link, &stage.clover.merchant(1)).await;
    Reply::of(get(&proxy, ITEMS)).await.ok();
    new.end().await;
}

on!(jobs_that_start_at_once_all_run: file, postgres);
async fn jobs_that_start_at_once_all_run(kind: Kind) {
    let stage = Stage::start(kind).await;
    let (launch, _ports) = on_fixed_ports(stage.sidecar());
    launch.connected().await.stop().await;
    for job in futures_util::future::join_all([(); 4].map(|()| Job::start(&launch))).await {
        job.call().await.ok();
        job.end().await;
    }
}

#[tokio::test]
async fn a_successor_has_the_key_that_was_rotated_in_while_it_waited() {
    let stage = Stage::start(Kind::File).await;
    let (launch, _ports) = on_fixed_ports(stage.sidecar());
    let mut first = launch.wrap(&PROGRAM).await;
    first.line().await.unwrap();
    let second = Job::start(&launch).await;
    stage.clover.write("keys", format!("{OTHER_KEY}\n{KEY}"));
    launch.run(&["reload"]).await.ok();
    first.sidecar.consent(&stage.clover.merchant(0)).await;
    first.sidecar.type_line().await;
    first.sidecar.exit_code().await;
    second.call().await.ok();
    second.end().await;
}

#[tokio::test]
async fn a_sidecar_that_runs_alone_can_restart_under_a_job() {
    let stage = Stage::start(Kind::File).await;
    let port = ReservedPort::new();
    let launch = stage.sidecar().set("proxy.listen", port.address);
    let service = launch.connected().await;
    let job = Job::start(&launch).await;
    service.stop().await;
    let (reply, service) = tokio::join!(job.call(), launch.start());
    reply.ok();
    job.end().await;
    service.stop().await;
}

on!(a_sidecar_with_other_settings_is_neither_used_nor_run_beside: file, kubernetes);
async fn a_sidecar_with_other_settings_is_neither_used_nor_run_beside(kind: Kind) {
    let stage = Stage::start(kind).await;
    let place = if kind == Kind::File { "store.path" } else { "store.secret_name" };
    let (launch, _ports) = on_fixed_ports(stage.sidecar());
    let _web = launch.start().await;
    for (key, value, named) in [
        ("proxy.read_only", "true", "proxy.read_only"),
        ("proxy.allow", "GET /v3/**", "proxy.allow"),
        ("merchants.default", "M2", "merchants.default"),
        ("clover.app_id", "ANOTHERAPP", "clover.app_id"),
        (place, "/dev/null/elsewhere", "store"),
        ("store.key", OTHER_KEY, "sealing key"),
        ("proxy.key", OTHER_KEY, "caller key"),
    ] {
        let job = launch.clone().set(key, value).run(&["run", "--", "/bin/echo", "started"]).await;
        assert_eq!(job.stdout, "");
        assert_has(&job.failed(1), &format!("its {named} differs"));
    }
}

#[tokio::test]
async fn two_directories_differ_even_if_they_end_alike() {
    let stage = Stage::start(Kind::File).await;
    let (launch, _ports) = on_fixed_ports(stage.sidecar());
    let in_directory = |name| launch.clone().set("store.path", stage.clover.path(name).display());
    let _web = in_directory("live@1").start().await;
    let job = in_directory("staging@1").run(&["run", "--", "/bin/true"]).await;
    assert_has(&job.failed(1), "its store differs");
}

#[tokio::test]
async fn a_port_that_another_program_has_is_an_error() {
    let stage = Stage::start(Kind::Kubernetes).await;
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let launch = stage.sidecar().set("connect.listen", taken.local_addr().unwrap());
    let job = launch.run(&["run", "--", "/bin/echo", "started"]).await;
    assert_eq!(job.stdout, "");
    assert_has(&job.failed(1), "connect.listen: cannot listen");
}

#[tokio::test]
async fn a_jobs_calls_do_not_go_to_another_app_that_has_taken_the_ports() {
    let stage = Stage::start(Kind::File).await;
    let (launch, _ports) = on_fixed_ports(stage.sidecar());
    let service = launch.connected().await;
    let impatient = ["run", "--ready-timeout=2s", "--", "/bin/sh", "-c", PROGRAM[2]];
    let job = Job::spawn(&launch, launch.command(&impatient)).await;
    service.stop().await;
    let _other = launch.clone().with_store().connected().await;
    stage.clover.client().get(format!("{}{ITEMS}", job.url)).send().await.unwrap_err();
    job.end().await;
}

#[tokio::test]
async fn grants_in_memory_do_not_end_with_a_job_that_started_first() {
    let stage = Stage::start(Kind::Memory).await;
    let (launch, _ports) = on_fixed_ports(stage.sidecar());
    let job = Job::start(&launch).await;
    let mut web = launch.wrap(&PROGRAM).await;
    web.line().await.unwrap();
    web.sidecar.finish(&web.sidecar.owner_approves(&stage.clover.merchant(0)).await).await.ok();
    job.end().await;
    web.sidecar.get(ITEMS).await.ok();
}

#[tokio::test]
async fn each_shops_job_has_free_ports_and_its_own_token() {
    let clover = Clover::start().await;
    let mut launch = clover.sidecar();
    launch.variables.retain(|name, _| name.contains("_URLS_"));
    let mut jobs = Vec::new();
    for merchant in [0, 1].map(|n| clover.merchant(n)) {
        let token = clover.issue_token(&merchant, TokenKind::Api);
        let shop = launch.clone().set("merchant_id", &merchant).set("api_token", token);
        jobs.push((Job::start(&shop).await, merchant));
    }
    for (job, merchant) in jobs {
        assert!(!job.url.ends_with(":4380"));
        let current = clover.client().get(format!("{}/v3/merchants/current", job.url));
        assert_eq!(Reply::of(current).await.ok()["id"], merchant);
        job.end().await;
    }
}

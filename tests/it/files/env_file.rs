//! `--env-file`, with the `.env` that a team has for its application.

use serde_json::Value;

use super::{offline, saved_forms};
use crate::harness::*;

const KEY: &str = "the-first-sealing-key-0123456789abcdef";

fn dotenv() -> String {
    format!(
        "# The café's own\n\
         GREETING=Hello, it's $5\n\
         PRIVATE_KEY=\"line one\nline two\"\n\
         DATABASE_URL='redis://:pa$word@127.0.0.1:7000'\n\n\
         export CLOVER_ENVIRONMENT=sandbox # for now\n\
         CLOVER_APP_ID = \"APP\"\n\
         CLOVER_SIDECAR_STORE_URL=$DATABASE_URL\n\
         CLOVER_SIDECAR_STORE_KEY={KEY}\n\
         CLOVER_SIDECAR_PROXY_ALLOW=GET /v3/**, POST /v1/charges\n"
    )
}

async fn check(launch: &Launch, file: impl AsRef<[u8]>) -> Output {
    launch.run(&["check", "--env-file", &launch.clover.write(".env", file)]).await
}

#[tokio::test]
async fn the_file_is_read_however_it_was_saved() {
    let launch = offline(&Clover::start().await);
    let clean = check(&launch, dotenv()).await.ok();
    let settings: Value = serde_yaml::from_str(&clean).unwrap();
    assert_eq!(settings["clover"]["app_id"], "APP");
    assert_eq!(settings["store"]["url"], "redis://:hidden@127.0.0.1:7000");
    assert_eq!(settings["proxy"]["allow"], serde_json::json!(["GET /v3/**", "POST /v1/charges"]));
    for (form, bytes) in saved_forms(&dotenv()) {
        assert_eq!(check(&launch, bytes).await.ok(), clean, "{form}");
    }
}

#[tokio::test]
async fn real_variables_win() {
    let launch = offline(&Clover::start().await)
        .var("DATABASE_URL", "redis://127.0.0.1:7001")
        .var("CLOVER_APP_ID", "REAL");
    let printed = check(&launch, dotenv()).await.ok();
    assert_has(&printed, "url: redis://127.0.0.1:7001");
    assert_has(&printed, "app_id: REAL");
}

#[tokio::test]
async fn a_bad_file_is_refused_by_its_line_and_with_none_of_its_text() {
    let launch = offline(&Clover::start().await);
    for line in [format!("CLOVER_SIDECAR_STORE_KEY: {KEY}"), format!("OTHER=\"{KEY}"), KEY.into()] {
        let why = check(&launch, format!("A=1\n{line}\n")).await.failed(2);
        assert_has(&why, ".env: line 2: ");
        assert!(!why.contains(KEY));
    }
    let code_page = check(&launch, b"CLOVER_SIDECAR_STORE_PATH=/caf\xE9").await;
    assert_has(&code_page.failed(2), "save the file as UTF-8");
    let unset = check(&launch, dotenv().replace("DATABASE_URL='", "OTHER='")).await;
    assert_has(&unset.failed(2), "the variable DATABASE_URL is not set");
    assert_has(
        &launch.run(&["--env-file", "absent", "check"]).await.failed(2),
        "absent: cannot be read",
    );
    assert_has(&launch.run(&["check", "--env-file", "/dev/zero"]).await.failed(2), "larger than");
}

#[tokio::test]
async fn the_command_gets_none_of_the_files_variables() {
    let mut launch = Clover::start().await.sidecar();
    let lines = launch.variables.drain().map(|(name, value)| format!("{name}={value}\n"));
    let file = launch.clover.write(".env", lines.collect::<String>() + "GREETING=hello");
    let printed = launch.run(&["run", "--env-file", &file, "--", "/usr/bin/env"]).await.ok();
    let names: Vec<_> = printed.lines().map(|line| line.split_once('=').unwrap().0).collect();
    assert_eq!(names, ["CLOVER_SIDECAR_PID", "CLOVER_SIDECAR_URL", "TMPDIR"]);
}

#[tokio::test]
async fn settings_that_are_missing_and_lie_in_dotenv_get_the_flag() {
    let launch = offline(&Clover::start().await);
    for (file, is_offered) in [("GREETING=hello".into(), false), (dotenv(), true)] {
        launch.clover.write(".env", file);
        let run = launch.command(&["check"]).current_dir(launch.clover.path("")).output().await;
        assert_eq!(Output::from(run.unwrap()).failed(2).contains("--env-file .env"), is_offered);
    }
}

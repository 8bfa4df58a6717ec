//! Variables as people name them, and as env files leave them.

use clover_sidecar::internal::Source;
use clover_sidecar::internal::parsers::Keyring;

use super::{checked, minimal, refusal};
use crate::harness::*;

const FIRST: &str = "the-first-sealing-key-0123456789abcdef";
const SECOND: &str = "another-sealing-key-0123456789abcdefgh";

async fn warnings(launch: Launch) -> String {
    let printed = launch.run(&["check"]).await.ok();
    printed.lines().filter(|line| line.starts_with("# Warning")).collect()
}

#[tokio::test]
async fn the_sidecars_own_name_wins_over_one_that_the_application_uses() {
    let shared = minimal(&Clover::start().await).var("CLOVER_ENVIRONMENT", "production");
    assert_has(&refusal(&shared).await, "set CLOVER_SIDECAR_ENVIRONMENT, which wins");
    let own = shared.var("CLOVER_SIDECAR_ENVIRONMENT", "eu").var("CLOVER_SIDECAR_APP_ID", "OURS");
    let own = own.set("store.kind", "memory");
    let settings = checked(&own).await;
    assert_eq!(
        (&settings["clover"]["environment"], &settings["clover"]["app_id"]),
        (&"eu".into(), &"OURS".into())
    );
    assert_eq!(warnings(own).await, "");
}

#[tokio::test]
async fn a_misnamed_variable_is_refused_with_the_name_that_was_meant() {
    let clover = Clover::start().await;
    for (given, meant) in [
        ("CLOVER_SIDECAR_PROXY_TAKEOVER", "PROXY_TAKE_OVER"),
        ("CLOVER_SIDECAR_PROXY_TAKE-OVER", "PROXY_TAKE_OVER"),
        ("CLOVER_SIDECAR_DROP_IN", "PROXY_DROP_IN"),
        ("CLOVER_SIDECAR_DROPIN", "PROXY_DROP_IN"),
        ("CLOVER_SIDECAR_STORE_KNID", "STORE_KIND"),
        ("clover_sidecar_log_level", "LOG_LEVEL"),
        ("CLOVER_READ_ONLY", "PROXY_READ_ONLY"),
        ("CLOVER_MERCHANTS_ALLOW", "MERCHANTS_ALLOW"),
    ] {
        let why = refusal(&minimal(&clover).var(given, "x")).await;
        assert_has(&why, &format!("{given} is no setting; did you mean CLOVER_SIDECAR_{meant}?"));
    }
    let unknown = clover.sidecar().var("CLOVER_SIDECAR_COLOUR", "x");
    assert_has(&unknown.run(&["run"]).await.failed(2), "CLOVER_SIDECAR_COLOUR is no setting");
    let whole_line = minimal(&clover).var(&format!("CLOVER_SIDECAR_STORE_KEY: {FIRST}"), "x");
    assert!(!refusal(&whole_line).await.contains(FIRST));
}

#[tokio::test]
async fn a_variable_that_may_be_the_applications_is_only_warned_of() {
    let clover = Clover::start().await;
    for (given, meant) in [
        ("CLOVER_STORE_KIND", "STORE_KIND"),
        ("CLOVER_TAKE_OVER", "PROXY_TAKE_OVER"),
        ("SIDECAR_STORE_URL", "STORE_URL"),
    ] {
        let warned = warnings(minimal(&clover).var(given, "x")).await;
        assert_has(
            &warned,
            &format!("{given} is no setting; did you mean CLOVER_SIDECAR_{meant}?"),
        );
    }
    clover.sidecar().var("CLOVER_STORE_KIND", "file").start().await.logged("did you mean").await;
    let half = minimal(&clover).var("CLOVER_STORE_KEY", FIRST).set("store.path", "/grants");
    assert_has(&refusal(&half).await, "CLOVER_STORE_KEY is no setting");
}

#[tokio::test]
async fn the_variables_of_a_platform_and_of_the_application_are_no_mistakes() {
    let mut launch =
        minimal(&Clover::start().await).var("CLOVER_SIDECAR_PORT", "tcp://10.0.0.1:4380");
    let ours = "SERVICE_HOST CONNECT_SERVICE_PORT_HTTP PORT_4380_TCP_PROTO CONNECT_PORT_80_TCP URL \
        LAUNCHER_PID ENV_HOME";
    launch = launch.var("CLOVER_SIDECAR_NAME", "/app/clover-sidecar");
    for name in ours.split(' ') {
        launch = launch.var(&format!("CLOVER_SIDECAR_{name}"), "1");
    }
    for name in ["API_URL", "MERCHANT_ID", "CLIENT_SECRET", "URL", "KEY", "TIMEOUT", "CONFIG"] {
        launch = launch.var(&format!("CLOVER_{name}"), "1");
    }
    assert_eq!(warnings(launch).await, "");
}

#[tokio::test]
async fn what_an_env_file_leaves_in_a_value_is_named() {
    let clover = Clover::start().await;
    let launch = minimal(&clover).set("store.kind", "file").set("store.key", FIRST);
    for (path, cause) in [
        ("\"/data/grants\"", "quotes"),
        ("'/data/grants'", "quotes"),
        ("“/data/grants”", "quotes"),
        ("/data/grants # the volume", "comment"),
        ("${VOLUME}/grants", "expanded"),
        ("$VOLUME/grants", "expanded"),
        ("~/grants", "expanded"),
        ("/data/grants;", "`;`"),
        ("/data/grants\\r", "backslash"),
        ("<your volume>", "example"),
    ] {
        assert_has(&refusal(&launch.clone().set("store.path", path)).await, cause);
    }
    let padded = launch.clone().var("\u{feff}CLOVER_SIDECAR_STORE_PATH ", " /data/grants\r");
    assert_eq!(checked(&padded).await["store"]["path"], "/data/grants");

    let in_use = clover.path("grants #1");
    std::fs::create_dir(&in_use).unwrap();
    checked(&launch.clone().set("store.path", in_use.display())).await;
    std::fs::create_dir_all(clover.path("\"/data/grants\"")).unwrap();
    let mut quoted = launch.set("store.path", "\"/data/grants\"").command(&["check"]);
    let refused = quoted.current_dir(clover.path("")).output().await.unwrap();
    assert_has(&String::from_utf8(refused.stderr).unwrap(), "/\"/data/grants\", so move");
}

#[tokio::test]
async fn an_example_or_an_unexpanded_reference_is_refused_as_any_secret() {
    let clover = Clover::start().await;
    let launch = minimal(&clover);
    for key in ["store.key", "proxy.key", "clover.app_secret", "store.password"] {
        for text in [
            "${Clover.ProxyKey}",
            "${{shared.CLOVER_SIDECAR_STORE_KEY}}",
            "${{ shared.KEY }}",
            "production-${A_VARIABLE_WITH_A_LONG_NAME}",
            "${CLOVER_SIDECAR_CALLER_KEY:-changeme}",
            "$(SEALING_KEY)",
            "%SEALING_KEY%",
            "@Microsoft.KeyVault(VaultName=shop;SecretName=key)",
            "#{Project.Secrets.CloverSidecarKey}",
            "secretref:clover-sidecar-production-key",
            "projects/shop-123/secrets/sidecar-key/versions/latest",
            &clover.write("the-file-that-has-the-secret", FIRST),
        ] {
            assert_has(&refusal(&launch.clone().set(key, text)).await, "anyone could guess it");
        }
        let pasted = launch.clone().set(key, "<output of openssl rand -base64 32>");
        assert_has(&refusal(&pasted).await, "example");
        assert_has(&refusal(&launch.clone().set(key, format!("{FIRST} # new"))).await, "comment");
        checked(&launch.clone().set(key, "$rX7{b%2Kq9}mW4$vT8(nB3)cY6&hJ1%")).await;
    }
}

#[tokio::test]
async fn keys_rotate_through_one_variable_whatever_separates_them() {
    let clover = Clover::start().await;
    let with_comma = "with,a,comma,0123456789abcdefghijk";
    for (old, separator) in
        [(FIRST, ","), (FIRST, ", "), (FIRST, ";"), (FIRST, "\\n"), (with_comma, " ")]
    {
        let launch = clover.sidecar().with_store();
        launch.clone().set("store.key", old).connected().await.stop().await;
        let steps = [[old, SECOND].join(separator), [SECOND, old].join(separator), SECOND.into()];
        for keys in steps {
            let sidecar = launch.clone().set("store.key", keys).start().await;
            // A refresh writes the record, so it is sealed with the first key whatever else has run.
            clover.expire_access_tokens(&clover.merchant(0));
            sidecar.get(ITEMS).await.ok();
            sidecar.stop().await;
        }
    }
}

#[test]
fn what_joined_keys_or_an_unexpanded_reference_have_sealed_still_opens() {
    let written_out = |text: &str| text.replace('A', FIRST).replace('B', SECOND);
    let keys = |text: String| {
        let given = [("ENVIRONMENT", "sandbox"), ("APP_ID", "APP"), ("STORE_KEY", &text)];
        let variables = given.map(|(name, value)| (format!("CLOVER_SIDECAR_{name}"), value.into()));
        Source { file: None, variables: variables.into() }.settings().unwrap().keys.unwrap()
    };
    for (sealed_with, opened_with) in [
        ("A,B", "A,B"),
        ("A,B", "B,A"),
        ("B,A", "A B"),
        ("A;B", "B,A"),
        ("A,B,A", "A,B,A"),
        (
            "${{shared.the_key_that_seals_the_grants}}",
            "A,${{shared.the_key_that_seals_the_grants}}",
        ),
    ] {
        let sealed = Keyring::new(written_out(sealed_with).parse().unwrap(), Vec::new())
            .seal("test", vec![1]);
        let keys = keys(written_out(opened_with));
        assert!(keys.open("test", &sealed).is_ok(), "{sealed_with} with {opened_with}");
        assert!([FIRST, SECOND].contains(&keys.first().expose()) && keys.has_older());
    }
    let lone = keys(written_out("A,"));
    assert_eq!(lone.first().expose(), written_out("A,"));
    assert!(lone.includes(&keys(FIRST.into())));
}

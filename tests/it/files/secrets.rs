//! Secret, token, key and certificate files.

use super::*;

const OLD_KEY: &str = "b2xkLWtleS1vbGQta2V5LW9sZC1rZXktb2xkLWtleS0=";
const NEW_KEY: &str = "bmV3LWtleS1uZXcta2V5LW5ldy1rZXktbmV3LWtleS0=";

#[tokio::test]
async fn clover_takes_a_secret_and_is_trusted_from_every_saved_form() {
    let clover = Clover::with(|options| options.tls = true).await;
    let secrets = saved_forms(&format!("{}\n", clover.app_secret()));
    for ((form, secret), (_, roots)) in secrets.iter().zip(saved_forms(clover.ca_pem().unwrap())) {
        clover.reset_observations();
        let launch = clover.sidecar().without_secret();
        let launch = launch.set("clover.app_secret_file", clover.write("secret", secret));
        launch.set("clover.ca_file", clover.write("roots", roots)).connected().await;
        let sent: Value =
            serde_json::from_slice(&clover.calls_to("/oauth/v2/token")[0].body).unwrap();
        assert_eq!(sent["client_secret"], clover.app_secret(), "{form}");
    }
}

#[tokio::test]
async fn a_token_works_from_every_saved_form() {
    let clover = Clover::start().await;
    let merchant = clover.merchant(0);
    let yaml = format!("merchants: {{seeds: [{{id: {merchant}, api_token_file: token}}]}}");
    for (form, token) in saved_forms(&(clover.issue_token(&merchant, TokenKind::Api) + "\n")) {
        clover.write("token", token);
        let sidecar = clover.sidecar().config(&yaml).start().await;
        assert_eq!(sidecar.get(ITEMS).await.status, 200, "{form}");
    }
}

#[tokio::test]
async fn keys_open_the_store_from_every_saved_form() {
    let clover = Clover::start().await;
    let launch = clover.sidecar().set("store.kind", "file");
    let launch = launch.set("store.path", clover.path("grants").display());
    launch.clone().set("store.key", OLD_KEY).connected().await.stop().await;
    for (form, keys) in saved_forms(&format!("{NEW_KEY}\n{OLD_KEY}\n")) {
        let sidecar =
            launch.clone().set("store.key_file", clover.write("keys", keys)).start().await;
        assert_eq!(sidecar.get(ITEMS).await.status, 200, "{form}");
        sidecar.stop().await;
    }
}

#[tokio::test]
async fn a_doubtful_file_is_named_with_its_line_and_not_quoted() {
    let clover = Clover::start().await;
    let (secret, key) = ("clover.app_secret_file", "store.key_file");
    for (setting, text, cause) in [
        (secret, " \n".into(), "is empty"),
        (secret, "SECRET\n\nSECRET\n".into(), "line 3: expected nothing after the secret"),
        (secret, "\nBearer SECRET".into(), "line 2: expected one word"),
        (secret, "“SECRET”".into(), "line 1: expected one word of printable ASCII"),
        (secret, "\"SECRET\" \r\n".into(), "line 1: expected the secret alone, without quotes"),
        (secret, "CLOVER_APP_SECRET=SECRET".into(), "line 1: expected the secret alone"),
        (secret, "SECRET\n".repeat(2000), "is larger than the limit of 64 KiB"),
        (key, "SECRET\nshort\n".into(), "line 2: a key is 32 or more"),
        (key, "'SECRET'\n".into(), "line 1: expected the secret alone, without quotes"),
        (key, "#".repeat(40) + "\nSECRET\n", "line 1: a key is 32 or more"),
        ("clover.ca_file", "SECRET".into(), "expected PEM certificates"),
    ] {
        let file = clover.write("file", text.replace("SECRET", OLD_KEY));
        let why = refusal(&offline(&clover).config(MINIMAL).set(setting, &file)).await;
        assert_has(&why, &format!("{file}: {cause}"));
        assert!(!why.contains(OLD_KEY), "{why}");
    }
}

#[tokio::test]
async fn a_secret_given_as_its_files_name_is_not_repeated() {
    let clover = Clover::start().await;
    for key in ["clover.app_secret_file", "proxy.key_file", "store.key_file"] {
        let why = refusal(&offline(&clover).config(MINIMAL).set(key, OLD_KEY)).await;
        assert!(why.contains(key) && !why.contains(OLD_KEY), "{why}");
    }
    let seed = format!("{MINIMAL}merchants: {{seeds: [{{id: A, api_token_file: {OLD_KEY}}}]}}");
    let why = refusal(&offline(&clover).config(seed)).await;
    assert!(why.contains("seeds[0]") && !why.contains(OLD_KEY), "{why}");

    let why = refusal(&offline(&clover).config(MINIMAL).set("store.key_file", "keys.txt")).await;
    assert_has(&why, "keys.txt: cannot be read");
}

#[tokio::test]
async fn check_says_which_secrets_are_set_and_shows_none() {
    let clover = Clover::start().await;
    let bare = offline(&clover).config(MINIMAL);
    assert_eq!(bare.run(&["check"]).await.ok().matches("not set").count(), 4);

    clover.write("token", NEW_KEY);
    let mut launch = bare.config(format!(
        "{MINIMAL}merchants: {{seeds: [{{id: A, refresh_token_file: token}}]}}\n\
         store: {{kind: file, path: grants}}"
    ));
    for key in ["clover.app_secret", "proxy.key", "store.key", "store.password"] {
        launch = launch.set(key, NEW_KEY);
    }
    for url in ["user:SECRET@localhost", "SECRET@localhost"] {
        let url = format!("redis://{}", url.replace("SECRET", NEW_KEY));
        let printed = launch.clone().set("store.url", url).run(&["check"]).await.ok();
        assert_eq!(printed.matches("set (hidden)").count(), 4);
        assert!(!printed.contains(NEW_KEY.trim_end_matches('=')), "{printed}");
    }
}

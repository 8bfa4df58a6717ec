//! An application with OAuth code of its own, as drop-in mode serves it.

use reqwest::Method;
use serde_json::json;

use super::{Browser, Clover, Launch, Raw, Reply, Sidecar};

impl Launch {
    /// Turns drop-in mode on, for every merchant.
    pub fn drop_in(self) -> Self {
        self.set("proxy.drop_in", true).set("proxy.take_over", "all").set("log.access", true)
    }

    /// Turns drop-in mode on with this `proxy.take_over`, in a config that no other sidecar reads.
    pub fn taking_over(self, whom: &str) -> Self {
        let config = format!("{}.yaml", self.variables["CLOVER_SIDECAR_ADMIN_SOCKET"]);
        std::fs::write(&config, format!("proxy: {{take_over: {whom}}}")).unwrap();
        self.drop_in().set("proxy.take_over", "").set("config", config)
    }
}

impl Sidecar {
    /// Changes `proxy.take_over` in this sidecar's own config, which [`Launch::taking_over`] made.
    pub async fn take_over(&self, whom: &str) {
        let config = &self.launch.variables["CLOVER_SIDECAR_CONFIG"];
        std::fs::write(config, format!("proxy: {{take_over: {whom}}}")).unwrap();
        self.launch.run(&["reload"]).await.ok();
    }
}

impl Clover {
    /// Refreshes at Clover itself, as an application does that has no sidecar.
    pub async fn refresh(&self, token: &str) -> Reply {
        let body = json!({"client_id": self.app_id(), "refresh_token": token});
        let request = self.client().post(format!("{}/oauth/v2/refresh", self.url()));
        Reply::of(request.header("user-agent", "app").json(&body)).await
    }

    /// The code that a consent at `page`, an authorize path with any query of its own, brings the app.
    pub async fn code_from(&self, page: &str, merchant: &str) -> String {
        let url = format!(
            "{}{page}&client_id={}&redirect_uri=http://localhost/cb",
            self.url(),
            self.app_id()
        );
        let callback = Browser::new(self).approve_at_clover(&url, merchant).await;
        callback.split_once("code=").unwrap().1.into()
    }

    pub async fn code(&self, merchant: &str) -> String {
        self.code_from("/oauth/v2/authorize?", merchant).await
    }
}

impl Sidecar {
    pub async fn exchange(&self, code: &str) -> Reply {
        let app_id = self.launch.clover.app_id();
        self.post("/oauth/v2/token", json!({"client_id": app_id, "code": code})).await
    }

    /// Runs a whole consent as an application on the legacy flow does.
    pub async fn connect_legacy_app(&self, merchant: &str) -> Reply {
        let clover = &self.launch.clover;
        let (id, secret) = (clover.app_id(), clover.app_secret());
        let code = clover.code_from("/oauth/authorize?", merchant).await;
        self.get(&format!("/oauth/token?client_id={id}&client_secret={secret}&code={code}")).await
    }

    /// The placeholder that a whole consent ends in.
    pub async fn connect_app(&self, merchant: &str) -> String {
        token_in(self, &self.exchange(&self.launch.clover.code(merchant).await).await)
    }
}

/// The placeholder in a token reply, which must hold no secret.
#[track_caller]
pub fn token_in(sidecar: &Sidecar, reply: &Reply) -> String {
    sidecar.launch.clover.assert_no_secret_in(&format!("{reply:?}"));
    reply.ok()["access_token"].as_str().unwrap().into()
}

pub async fn refresh_with(sidecar: &Sidecar, token: &str) -> Reply {
    let app_id = sidecar.launch.clover.app_id();
    sidecar.post("/oauth/v2/refresh", json!({"client_id": app_id, "refresh_token": token})).await
}

pub async fn call_with(sidecar: &Sidecar, token: &str, path: &str) -> Reply {
    Reply::of(sidecar.request(Method::GET, path).bearer_auth(token)).await
}

/// Sends a refresh, and leaves its reply unread.
pub async fn begin_refresh(sidecar: &Sidecar, token: &str) -> Raw {
    let (mut caller, id) = (sidecar.raw().await, sidecar.launch.clover.app_id());
    caller
        .write(format!("GET /oauth/token?client_id={id}&refresh_token={token} HTTP/1.1\r\n\r\n"))
        .await;
    caller
}

/// The access token and the refresh token of a token reply.
#[track_caller]
pub fn pair_in(reply: &Reply) -> (String, String) {
    let answer = reply.ok();
    let token = |name| answer[name].as_str().unwrap().to_owned();
    (token("access_token"), token("refresh_token"))
}

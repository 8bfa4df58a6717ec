//! Whose token it is: every request, against every state of a merchant, under every `proxy.take_over`.
//!
//! Each table has a row for each request, and a column for each state that the merchant starts in.
//! A cell gives the request's outcome, and then the state that it leaves. A dash marks a request that
//! cannot be made, because there is no such token.
//!
//! | Outcome | The caller got |
//! |---|---|
//! | `same` | the placeholder that the merchant had before |
//! | `new` | another placeholder |
//! | `clovers` | Clover's own reply, with real tokens |
//! | `pair` | the sidecar's reply, with real tokens |
//! | a number | that status |
//! | `imported`, `already`, `row`, `failed` | that result from a command |
//!
//! The state `back` means handed back, and `absent` means that `/status` does not list the merchant.

use futures_util::future::join_all;
use serde_json::{Value, json};

use crate::harness::*;

/// What happens under `all`, and under a list that has the merchant.
const INCLUDED: &str = "
                    | unknown          | kept             | lapsed           | disconnected     | exported         | back
exchange            | new kept         | same kept        | new kept         | new kept         | same kept        | same kept
sign-in             | clovers absent   | clovers kept     | clovers lapsed   | clovers absent   | clovers exported | clovers back
refresh-real        | new kept         | same kept        | new kept         | new kept         | clovers exported | same kept
refresh-placeholder | 503 absent       | same kept        | 401 lapsed       | 401 absent       | same exported    | pair back
refresh-alias       | -                | same kept        | 401 lapsed       | 401 absent       | same exported    | pair back
refresh-given       | -                | -                | -                | -                | clovers exported | same kept
call                | 503 absent       | 200 kept         | 401 lapsed       | 401 absent       | 200 exported     | 200 back
import              | imported kept    | already kept     | imported kept    | imported kept    | imported kept    | imported kept
export              | failed absent    | row exported     | failed lapsed    | failed absent    | failed exported  | failed back
";

/// What happens under `none`, and under a list that lacks the merchant.
const LEFT_OUT: &str = "
                    | unknown          | kept             | lapsed           | disconnected     | exported         | back
exchange            | clovers absent   | clovers kept     | clovers lapsed   | clovers absent   | clovers exported | clovers back
sign-in             | clovers absent   | clovers kept     | clovers lapsed   | clovers absent   | clovers exported | clovers back
refresh-real        | clovers absent   | clovers kept     | clovers lapsed   | clovers absent   | clovers exported | clovers back
refresh-placeholder | 503 absent       | pair back        | 401 lapsed       | 401 absent       | pair back        | pair back
refresh-alias       | -                | pair back        | 401 lapsed       | 401 absent       | pair back        | pair back
refresh-given       | -                | -                | -                | -                | clovers exported | clovers back
call                | 503 absent       | 200 kept         | 401 lapsed       | 401 absent       | 200 exported     | 200 back
import              | imported kept    | already kept     | imported kept    | imported kept    | imported kept    | imported kept
export              | failed absent    | row exported     | failed lapsed    | failed absent    | failed exported  | failed back
";

const STATES: [&str; 6] = ["unknown", "kept", "lapsed", "disconnected", "exported", "back"];
const REQUESTS: [&str; 9] = [
    "exchange",
    "sign-in",
    "refresh-real",
    "refresh-placeholder",
    "refresh-alias",
    "refresh-given",
    "call",
    "import",
    "export",
];
const CELLS: usize = STATES.len() * REQUESTS.len();

#[tokio::test]
async fn requests_end_as_the_table_says_when_everyone_is_kept() {
    assert_table(INCLUDED, |_| "all".into()).await;
}

#[tokio::test]
async fn requests_end_as_the_table_says_when_the_merchant_is_listed() {
    assert_table(INCLUDED, |clover| {
        format!("[{}]", Vec::from_iter((0..CELLS).map(|n| clover.merchant(n))).join(", "))
    })
    .await;
}

#[tokio::test]
async fn requests_end_as_the_table_says_when_only_another_merchant_is_listed() {
    assert_table(LEFT_OUT, |clover| format!("[{}]", clover.merchant(CELLS))).await;
}

#[tokio::test]
async fn requests_end_as_the_table_says_when_nobody_is_kept() {
    assert_table(LEFT_OUT, |_| "none".into()).await;
}

/// Gives every cell a merchant of its own on one sidecar, and compares what happens with `expected`.
async fn assert_table(expected: &str, take_over: impl FnOnce(&Clover) -> String) {
    let clover = Clover::with(|options| options.merchants = CELLS + 1).await;
    let sidecar = clover.sidecar().with_store().taking_over("all").start().await;
    let mut merchants = Vec::new();
    for (n, state) in STATES.into_iter().cycle().take(CELLS).enumerate() {
        merchants.push(Merchant::move_in(&sidecar, clover.merchant(n), state).await);
    }
    sidecar.take_over("none").await;
    join_all(merchants.iter_mut().map(|merchant| merchant.enter_state(&sidecar))).await;
    sidecar.take_over(&take_over(&clover)).await;

    let mut table = line("", STATES);
    for (request, row) in REQUESTS.into_iter().zip(merchants.chunks(STATES.len())) {
        let cells = row.iter().map(async |merchant| match merchant.ask(&sidecar, request).await {
            Some(outcome) => format!("{outcome} {}", merchant.state(&sidecar).await),
            None => "-".into(),
        });
        table += &line(request, join_all(cells).await);
    }
    assert!(table.trim() == expected.trim(), "expected:{expected}\nfound:\n{table}");
}

fn line(request: &str, cells: impl IntoIterator<Item = impl AsRef<str>>) -> String {
    let cells = String::from_iter(cells.into_iter().map(|it| format!("| {:17}", it.as_ref())));
    format!("{request:20}{}\n", cells.trim_end())
}

/// One cell's merchant, with what the application holds for it.
struct Merchant {
    id: String,
    starts_as: &'static str,
    /// For an unknown merchant, this is one that another store could have issued.
    placeholder: String,
    /// The refresh token that was taken over.
    alias: Option<String>,
    /// The refresh token that an export or a hand-back gave out.
    given: Option<String>,
}

impl Merchant {
    /// Has the sidecar take the merchant over, unless it is to stay unknown.
    async fn move_in(sidecar: &Sidecar, id: String, starts_as: &'static str) -> Self {
        let clover = &sidecar.launch.clover;
        let alias = (starts_as != "unknown").then(|| clover.issue_pair(&id).refresh_token);
        let placeholder = match &alias {
            Some(alias) => token_in(sidecar, &refresh_with(sidecar, alias).await),
            None => format!("merchant:{id}:{}", "0123456789abcdef".repeat(2)),
        };
        Self { id, starts_as, placeholder, alias, given: None }
    }

    /// Brings the merchant into its column's state. The sidecar must be keeping nobody.
    async fn enter_state(&mut self, sidecar: &Sidecar) {
        match self.starts_as {
            "lapsed" => {
                sidecar.launch.clover.uninstall(&self.id);
                assert_eq!(call_with(sidecar, &self.placeholder, ITEMS).await.status, 401);
            }
            "disconnected" => drop(sidecar.launch.run(&["disconnect", &self.id]).await.ok()),
            "exported" => self.given = Some(self.export(sidecar).await.unwrap()),
            "back" => self.given = Some(pair_in(&refresh_with(sidecar, &self.placeholder).await).1),
            _ => {}
        }
        let is_absent = matches!(self.starts_as, "unknown" | "disconnected");
        assert_eq!(self.state(sidecar).await, if is_absent { "absent" } else { self.starts_as });
    }

    /// Makes a row's request, and returns its outcome.
    async fn ask(&self, sidecar: &Sidecar, request: &str) -> Option<String> {
        let clover = &sidecar.launch.clover;
        let unseen_token = || clover.issue_pair(&self.id).refresh_token;
        let reply = match request {
            "exchange" => sidecar.exchange(&clover.code(&self.id).await).await,
            "sign-in" => {
                let body =
                    json!({"client_id": clover.app_id(), "code": clover.code(&self.id).await});
                sidecar.post("/oauth/v2/token?no_refresh_token=true", body).await
            }
            "refresh-real" => refresh_with(sidecar, &unseen_token()).await,
            "refresh-placeholder" => refresh_with(sidecar, &self.placeholder).await,
            "refresh-alias" => refresh_with(sidecar, self.alias.as_ref()?).await,
            "refresh-given" => refresh_with(sidecar, self.given.as_ref()?).await,
            "call" => {
                return Some(call_with(sidecar, &self.placeholder, ITEMS).await.status.to_string());
            }
            "import" => {
                let token = self.given.clone().unwrap_or_else(unseen_token);
                return Some(self.import(sidecar, &token).await.into());
            }
            "export" => return Some(self.export(sidecar).await.map_or("failed", |_| "row").into()),
            _ => unreachable!("{request} is no request"),
        };
        Some(self.outcome_of(sidecar, &reply).await)
    }

    /// Names a token reply, whose access token must work.
    async fn outcome_of(&self, sidecar: &Sidecar, reply: &Reply) -> String {
        if reply.status != 200 {
            return reply.status.to_string();
        }
        let token = reply.ok()["access_token"].as_str().unwrap().to_owned();
        let path = format!("/v3/merchants/{}/items", self.id);
        call_with(sidecar, &token, &path).await.ok();
        let outcome = if token == self.placeholder {
            "same"
        } else if token.starts_with("merchant:") {
            "new"
        } else if reply.headers.contains_key("x-clover-request-id") {
            "clovers"
        } else {
            "pair"
        };
        outcome.into()
    }

    async fn import(&self, sidecar: &Sidecar, token: &str) -> &'static str {
        let rows = format!("merchant_id,refresh_token\n{},{token}", self.id);
        let output = sidecar.launch.run_with_input(&["import", "-"], &rows).await;
        match output.code {
            Some(0) if output.stdout.contains("1 imported") => "imported",
            Some(0) if output.stdout.contains("1 already connected") => "already",
            Some(1) => "failed",
            _ => panic!("{output:?}"),
        }
    }

    /// Returns the refresh token in the merchant's row, or `None` if the command failed.
    async fn export(&self, sidecar: &Sidecar) -> Option<String> {
        let arguments = ["export", "-", "--stop-refreshing", "--merchant", &self.id];
        let output = Output::from(sidecar.launch.command(&arguments).output().await.unwrap());
        if output.code == Some(1) && output.stdout.is_empty() {
            return None;
        }
        let row: Value = serde_json::from_str(&output.ok()).unwrap();
        Some(row["refresh_token"].as_str().unwrap().into())
    }

    async fn state(&self, sidecar: &Sidecar) -> String {
        let status = sidecar.status_of(&self.id).await;
        let state = match status["state"].as_str() {
            None => "absent",
            Some("connected") => "kept",
            Some("consent_required") => "lapsed",
            Some("exported") if status["handed_back"] == true => "back",
            Some(state) => state,
        };
        state.into()
    }
}

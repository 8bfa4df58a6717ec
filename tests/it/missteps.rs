//! A move in which a step is repeated, comes too early or lacks a setting. None may cost a merchant.

use serde_json::Value;

use crate::harness::*;

/// Takes the merchant over, and returns its placeholder.
async fn taken_over(sidecar: &Sidecar, merchant: &str) -> String {
    let real = sidecar.launch.clover.issue_pair(merchant).refresh_token;
    token_in(sidecar, &refresh_with(sidecar, &real).await)
}

#[tokio::test]
async fn an_export_leaves_out_the_merchants_whose_tokens_the_application_has() {
    let clover = Clover::start().await;
    let sidecar = clover.sidecar().with_store().taking_over("all").start().await;
    let [handed_back, straggler] = [0, 1].map(|n| clover.merchant(n));
    let placeholder = taken_over(&sidecar, &handed_back).await;
    taken_over(&sidecar, &straggler).await;
    sidecar.take_over("none").await;
    refresh_with(&sidecar, &placeholder).await.ok();

    for _ in 0..2 {
        assert_eq!(sidecar.export(&["--again"]).await.stdout.matches("merchant_id").count(), 1);
    }
    let file = sidecar.launch.variables["CLOVER_SIDECAR_STORE_PATH"].clone() + ".jsonl";
    let to_file = sidecar.launch.run(&["export", "--again", &file]).await;
    assert_has(&to_file.stderr, &format!("{handed_back}: skipped: it was handed back"));
    assert_has(&std::fs::read_to_string(file).unwrap(), &straggler);
    let named = sidecar.launch.run(&["export", "--merchant", &handed_back, "-"]).await;
    assert_eq!((named.code, &*named.stdout), (Some(1), ""));
    assert_has(&named.stderr, &format!("{handed_back}: failed: it was handed back"));
    assert!(!named.stderr.contains("export again"));
}

#[tokio::test]
async fn importing_an_export_that_the_application_has_used_leaves_its_pair_alive() {
    for is_direct in [true, false] {
        let clover = Clover::start().await;
        let (sidecar, merchant) =
            (clover.sidecar().with_store().taking_over("all").start().await, clover.merchant(0));
        let placeholder = taken_over(&sidecar, &merchant).await;
        sidecar.take_over("none").await;
        let row = sidecar.export(&[]).await.stdout;
        let exported = serde_json::from_str::<Value>(&row).unwrap()["refresh_token"].take();
        let exported = exported.as_str().unwrap();
        let (_, applications) = pair_in(&match is_direct {
            true => clover.refresh(exported).await,
            false => refresh_with(&sidecar, exported).await,
        });

        sidecar.take_over("all").await;
        let import = sidecar.launch.run_with_input(&["import", "-"], &row).await;
        assert_has(&import.stdout, "out of date");
        assert_has(&import.stdout, "Import the latest token");
        assert_eq!(clover.counters().recoveries, 0);
        let latest = format!("merchant_id,refresh_token\n{merchant},{applications}");
        sidecar.launch.run_with_input(&["import", "-"], &latest).await.ok();
        assert_eq!(token_in(&sidecar, &refresh_with(&sidecar, &applications).await), placeholder);
        call_with(&sidecar, &placeholder, ITEMS).await.ok();
    }
}

#[tokio::test]
async fn importing_an_export_after_going_back_leaves_the_application_its_token() {
    let clover = Clover::start().await;
    let sidecar = clover.sidecar().with_store().taking_over("all").start().await;
    let [handed_back, unused] = [0, 1].map(|n| clover.merchant(n));
    let placeholder = taken_over(&sidecar, &handed_back).await;
    taken_over(&sidecar, &unused).await;
    let rows = sidecar.export(&[]).await.stdout;
    sidecar.take_over("none").await;
    let (_, applications) = pair_in(&refresh_with(&sidecar, &placeholder).await);
    let laptop = sidecar.launch.clone().set("proxy.drop_in", "false");
    sidecar.stop().await;

    for take_over in ["none", "all"] {
        let laptop = laptop.clone().set("proxy.take_over", take_over);
        let import = laptop.run_with_input(&["import", "-"], &rows).await;
        assert_has(&import.stdout, &format!("{handed_back}: failed: it was handed back"));
        assert_has(&import.stdout, "1 failed");
    }
    clover.refresh(&applications).await.ok();
}

#[tokio::test]
async fn the_applications_own_copy_of_a_handed_back_token_can_be_imported() {
    let clover = Clover::start().await;
    let (sidecar, merchant) =
        (clover.sidecar().with_store().taking_over("all").start().await, clover.merchant(0));
    let placeholder = taken_over(&sidecar, &merchant).await;
    sidecar.take_over("none").await;
    let (_, applications) = pair_in(&refresh_with(&sidecar, &placeholder).await);

    sidecar.take_over("all").await;
    let rows = format!("merchant_id,refresh_token\n{merchant},{applications}");
    assert_has(&sidecar.launch.run_with_input(&["import", "-"], &rows).await.ok(), "1 imported");
    call_with(&sidecar, &applications, ITEMS).await.ok();
}

#[tokio::test]
async fn a_listed_merchant_gets_no_401_from_a_sidecar_that_has_lost_its_store_settings() {
    let clover = Clover::start().await;
    let (merchant, list) = (clover.merchant(0), format!("[{}]", clover.merchant(0)));
    let with_store = clover.sidecar().with_store().taking_over(&list).start().await;
    let placeholder = taken_over(&with_store, &merchant).await;
    let without = clover.sidecar().taking_over(&list).start().await;
    call_with(&without, &placeholder, ITEMS).await.error(503, "store_unavailable");
    refresh_with(&without, &placeholder).await.error(503, "store_unavailable");
}

#[tokio::test]
async fn drop_in_mode_and_a_choice_of_merchants_each_need_the_other() {
    let clover = Clover::start().await;
    let launch = || clover.sidecar().with_store();
    for unset in [launch(), launch().set("proxy.take_over", " "), launch().taking_over("")] {
        let why = unset.run(&["run", "--drop-in"]).await.failed(2);
        assert_has(&why, "set CLOVER_SIDECAR_PROXY_TAKE_OVER to none if your app has merchants");
    }
    for whom in ["none", "all"] {
        let why = launch().set("proxy.take_over", whom).run(&["run"]).await.failed(2);
        assert_has(&why, "add --drop-in");
    }

    let sidecar = launch().taking_over("none").start().await;
    std::fs::write(&sidecar.launch.variables["CLOVER_SIDECAR_CONFIG"], "proxy: {take_over: }")
        .unwrap();
    assert_has(&sidecar.launch.run(&["reload"]).await.failed(1), "whose tokens to keep");
    assert_has(&sidecar.launch.run(&["status"]).await.ok(), "Taking over none");
}

#[tokio::test]
async fn production_does_not_start_until_a_store_is_chosen() {
    let clover = Clover::with(|options| options.tls = true).await;
    let launch = || clover.sidecar().set("clover.environment", "na");
    let in_memory = || launch().set("store.kind", "memory");
    let list = format!("[{}]", clover.merchant(0));
    for refused in
        [launch(), launch().drop_in(), in_memory().drop_in(), in_memory().taking_over(&list)]
    {
        assert_has(&refused.run(&["run"]).await.failed(2), "set CLOVER_SIDECAR_STORE_URL");
    }
    in_memory().connected().await.get(ITEMS).await.ok();

    let by_its_path = launch().with_store().set("store.kind", "");
    by_its_path.connected().await.stop().await;
    by_its_path.start().await.get(ITEMS).await.ok();
}

#[tokio::test]
async fn a_sidecar_with_nothing_to_keep_needs_no_store_and_starts_no_grant() {
    let clover = Clover::with(|options| options.tls = true).await;
    let [moved, other] = [0, 1].map(|n| clover.merchant(n));
    let launch = || clover.sidecar().set("clover.environment", "na");
    let placeholder = launch().drop_in().with_store().start().await.connect_app(&moved).await;
    let passing = launch().taking_over("none").start().await;
    let (access, _) = pair_in(&passing.exchange(&clover.code(&other).await).await);
    call_with(&passing, &access, &format!("/v3/merchants/{other}")).await.ok();
    call_with(&passing, &placeholder, ITEMS).await.error(503, "store_unavailable");

    clover.write("token", clover.issue_token(&moved, TokenKind::Api));
    let seed = format!("merchants: {{seeds: [{{id: {moved}, api_token_file: token}}]}}");
    let one_shop = launch().without_secret().config(seed).start().await;
    one_shop.get(ITEMS).await.ok();

    let token = clover.issue_pair(&other).refresh_token;
    for sidecar in [passing, one_shop] {
        assert_eq!(Browser::new(&clover).get(&sidecar.link()).await.status, 503);
        assert_has(&sidecar.logged("could not connect").await.to_string(), "there is no store");
        let rows = format!("merchant_id,refresh_token\n{other},{token}");
        let import = sidecar.launch.run_with_input(&["import", "-"], &rows).await;
        assert_has(&import.stdout, "there is no store");
    }
    clover.refresh(&token).await.ok();
}

#[tokio::test]
async fn the_sandbox_and_the_simulator_can_be_tried_with_the_memory_store() {
    for (environment, tls) in [("sandbox", true), ("na", false)] {
        let clover = Clover::with(|options| options.tls = tls).await;
        let sidecar =
            clover.sidecar().drop_in().set("clover.environment", environment).start().await;
        assert_has(&sidecar.connect_app(&clover.merchant(0)).await, "merchant:");
    }
}

#[tokio::test]
async fn a_second_export_leaves_out_the_tokens_that_the_application_has_refreshed_with() {
    for (jwt, has_list) in [(true, false), (false, false), (false, true)] {
        let clover = Clover::with(|options| options.behaviour.jwt = jwt).await;
        let sidecar = clover.sidecar().with_store().taking_over("all").start().await;
        let [by_row, by_placeholder, unused] = [0, 1, 2].map(|n| clover.merchant(n));
        taken_over(&sidecar, &by_row).await;
        let placeholder = taken_over(&sidecar, &by_placeholder).await;
        taken_over(&sidecar, &unused).await;
        sidecar.take_over(&if has_list { format!("[{unused}]") } else { "none".into() }).await;

        let rows = sidecar.export(&[]).await.stdout;
        let row = rows.lines().find(|row| row.contains(&by_row)).unwrap();
        let exported = serde_json::from_str::<Value>(row).unwrap()["refresh_token"].take();
        refresh_with(&sidecar, exported.as_str().unwrap()).await.ok();
        clover.refresh(&pair_in(&refresh_with(&sidecar, &placeholder).await).1).await.ok();

        let launch = sidecar.launch.clone();
        sidecar.stop().await;
        let sidecar = launch.start().await;
        let again = sidecar.export(&["--again"]).await.stdout;
        assert!(again.lines().count() == 1 && again.contains(&unused), "{again}");
        assert_has(&launch.run(&["status"]).await.ok(), "1 handed back, 2 exported");
        launch.run(&["export", "--again", "--merchant", &by_row, "-"]).await.failed(1);
        let named = sidecar.export(&["--again", "--merchant", &unused]).await;
        assert_has(&named.stdout, &unused);
    }
}

#[tokio::test]
async fn importing_a_stale_token_during_a_move_leaves_the_applications_pair_alive() {
    for (is_listed, is_from_a_laptop) in [(false, false), (true, false), (true, true)] {
        let clover = Clover::start().await;
        let merchant = clover.merchant(0);
        let dumped = clover.issue_pair(&merchant).refresh_token;
        let (access, applications) = pair_in(&clover.refresh(&dumped).await);
        let take_over = if is_listed { format!("[{merchant}]") } else { "none".into() };
        let platform = clover.sidecar().with_store().taking_over(&take_over);
        let rows = format!("merchant_id,refresh_token\n{merchant},{dumped}");
        let assert_refused = async |launch: &Launch| {
            let import = launch.run_with_input(&["import", "-"], &rows).await;
            assert_eq!((import.code, clover.counters().recoveries), (Some(1), 0), "{import:?}");
            assert_has(&import.stdout, "Whoever spent it has a newer one");
            assert!(!launch.run(&["status"]).await.ok().contains("consent_required"));
        };

        let mut sidecar = platform.start().await;
        if is_from_a_laptop {
            // A laptop has the platform's variables, and not the `--drop-in` of its start command.
            let laptop = sidecar.launch.clone().set("proxy.drop_in", "false");
            sidecar.stop().await;
            assert_refused(&laptop).await;
            sidecar = platform.start().await;
        } else {
            assert_refused(&sidecar.launch).await;
        }
        call_with(&sidecar, &access, &format!("/v3/merchants/{merchant}")).await.ok();

        sidecar.take_over("all").await;
        let placeholder = token_in(&sidecar, &refresh_with(&sidecar, &applications).await);
        call_with(&sidecar, &placeholder, ITEMS).await.ok();
    }
}

#[tokio::test]
async fn a_stale_token_that_an_import_refused_is_recovered_when_the_operator_asks() {
    let clover = Clover::start().await;
    let (sidecar, merchant) =
        (clover.sidecar().with_store().taking_over("none").start().await, clover.merchant(0));
    let only_token = clover.issue_pair(&merchant).refresh_token;
    clover.refresh(&only_token).await.ok();
    let rows = format!("merchant_id,refresh_token\n{merchant},{only_token}");
    sidecar.launch.run_with_input(&["import", "-"], &rows).await.failed(1);

    sidecar.take_over("all").await;
    let live = clover.issue_pair(&clover.merchant(1)).refresh_token;
    let rows = format!("{rows}\n{},{live}", clover.merchant(1));
    let report = sidecar.launch.run_with_input(&["import", "--recover", "-"], &rows).await.ok();
    assert_has(&report, &format!("{merchant}: imported by recovery"));
    assert_has(&report, &format!("`clover-sidecar placeholder {merchant}`"));
    assert_has(&report, &format!("{}: imported\n2 imported", clover.merchant(1)));
    call_with(&sidecar, &only_token, ITEMS).await.ok();
}

#[tokio::test]
async fn an_import_during_a_move_spends_nothing_if_the_memory_store_would_lose_it() {
    let clover = Clover::with(|options| options.tls = true).await;
    let (launch, merchant) = (clover.sidecar(), clover.merchant(0));
    let in_production = launch.set("clover.environment", "na").set("store.kind", "memory");
    let in_production = in_production.taking_over("none");
    for launch in [in_production, clover.sidecar().taking_over(&format!("[{merchant}]"))] {
        let sidecar = launch.start().await;
        let applications = clover.issue_pair(&merchant).refresh_token;
        let rows = format!("merchant_id,refresh_token\n{merchant},{applications}");
        let import = sidecar.launch.run_with_input(&["import", "-"], &rows).await;
        assert_has(&import.stdout, "failed: the memory store would lose it");
        clover.refresh(&applications).await.ok();
        sidecar.stop().await;
    }
}

#[tokio::test]
async fn status_names_the_listed_merchants_that_have_not_moved() {
    let clover = Clover::start().await;
    let list = format!("[{}, MISTYPED0000O]", clover.merchant(0));
    let sidecar = clover.sidecar().with_store().taking_over(&list).start().await;
    taken_over(&sidecar, &clover.merchant(0)).await;
    let status = async || sidecar.launch.run(&["status"]).await.ok();
    assert_has(&status().await, "1 kept, 0 handed back. Listed, and not kept yet: MISTYPED0000O.");

    let many: Vec<_> = (0..7).map(|n| format!("MERCHANT0000{n}")).collect();
    sidecar.take_over(&format!("[{}]", many.join(", "))).await;
    assert_has(&status().await, &format!("{} and 2 more.", many[..5].join(", ")));
}

#[tokio::test]
async fn status_on_a_laptop_counts_who_has_gone_back() {
    let clover = Clover::start().await;
    let sidecar = clover.sidecar().with_store().taking_over("all").start().await;
    let placeholder = taken_over(&sidecar, &clover.merchant(0)).await;
    sidecar.take_over("none").await;
    refresh_with(&sidecar, &placeholder).await.ok();
    let laptop =
        sidecar.launch.clone().set("proxy.drop_in", "false").set("proxy.take_over", "none");
    sidecar.stop().await;
    assert_has(&laptop.run(&["status"]).await.ok(), "Taking over none: 0 kept, 1 handed back.");
}

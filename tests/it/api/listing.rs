//! The list of merchants.

use serde_json::{Value, json};

use crate::harness::*;

#[tokio::test]
async fn pages_give_every_merchant_once_in_the_order_of_their_ids() {
    let clover = Clover::with(|options| options.merchants = 7).await;
    let ids: Vec<_> = (0..7).map(|n| clover.merchant(n)).collect();
    clover.write("token", clover.issue_token(&ids[3], TokenKind::Api));
    let seeds = format!("merchants: {{seeds: [{{id: {}, api_token_file: token}}]}}", ids[3]);
    let sidecar = clover.sidecar().config(seeds).start().await;
    for n in [5, 0, 6, 2, 4, 1] {
        sidecar.consent(&ids[n]).await;
    }
    sidecar.disconnect(&ids[6]).await.ok();
    clover.uninstall(&ids[1]);
    sidecar.check(&ids[1]).await.ok();

    for limit in 1..=7 {
        let (mut listed, mut after) = (Vec::new(), json!(""));
        while let Some(id) = after.as_str() {
            let (page, next) = sidecar.page(&format!("limit={limit}&after={id}")).await;
            assert!((1..=limit).contains(&page.len()));
            (listed, after) = ([listed, page].concat(), next);
        }
        assert_eq!(listed, ids[..6]);
    }
    let only = |picked: &[usize]| Vec::from_iter(picked.iter().map(|n| ids[*n].clone()));
    assert_eq!(sidecar.page("state=connected&limit=3").await, (only(&[0, 2, 4]), json!(ids[4])));
    assert_eq!(sidecar.page("state=consent_required").await, (only(&[1]), Value::Null));
    assert_eq!(sidecar.page("state=static").await.0, only(&[3]));

    sidecar.consent(&ids[1]).await;
    assert_eq!(sidecar.page("state=consent_required").await.0, only(&[]));
    let page = sidecar.get("/_sidecar/v1/merchants").await.ok();
    assert_eq!(page["merchants"][1], sidecar.merchant(&ids[1]).await.ok());
}

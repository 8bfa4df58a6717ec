//! Files for `import`.

use super::*;

/// Tables in which `ID` and `TOKEN` stand on the given line.
const TABLES: [(&str, usize); 8] = [
    ("merchant_id,legacy_token\nID,TOKEN\n", 2),
    ("Merchant ID;Name;Legacy Token\nID;\"Café; bar\";TOKEN\n", 2),
    ("Tokens, exported;;\n;;\nMerchant ID;Legacy Token;\n;;\n\nID;TOKEN;\n;;\n", 6),
    ("sep=;\n\"legacyToken\";\"MID\"\n\"TOKEN\";\"ID\"\n", 3),
    ("merchant_id\trefresh_token\tlegacy_token\nID\t\tTOKEN\n", 2),
    ("merchant_id, legacy_token, notes\nID, \"TOKEN\",\"two\nlines\"\n", 2),
    ("merchant_id,legacy_token,name\nID,TOKEN,Caf\u{FFFD}\n", 2),
    ("\n{\"merchant_id\": \"ID\", \"legacy_token\": \"TOKEN\", \"refresh_token\": null}\n", 2),
];

#[tokio::test]
async fn every_table_and_saved_form_connects_its_merchant() {
    let forms = saved_forms("").len();
    let clover = Clover::with(|options| options.merchants = TABLES.len() + forms).await;
    let sidecar = clover.sidecar().start().await;
    let cases =
        TABLES.map(|table| (table, 0)).into_iter().chain((0..forms).map(|n| (TABLES[2], n)));
    for (index, ((table, line), form)) in cases.enumerate() {
        let id = clover.merchant(index);
        let token = clover.issue_token(&id, TokenKind::Legacy);
        // The last `ID` is the cell; any before it is in the header.
        let (above, below) = table.rsplit_once("ID").unwrap();
        let [above, below] = [above, below].map(|part| part.replace("TOKEN", &token));
        let (form, bytes) = &saved_forms(&format!("{above}{id}{below}"))[form];
        let file = clover.write("tokens.csv", bytes);

        assert_eq!(
            sidecar.launch.run(&["import", &file]).await.ok(),
            format!(
                "{file}: line {line}: {id}: imported\n1 imported, 0 already connected, 0 failed\n"
            ),
            "{form}: {table}"
        );
        sidecar.get(&format!("/v3/merchants/{id}/items")).await.ok();
    }
}

#[tokio::test]
async fn a_bad_row_is_named_and_the_others_are_imported() {
    let clover = Clover::start().await;
    let sidecar = clover.sidecar().start().await;
    let id = clover.merchant(0);
    let [token, other] = [0, 1].map(|n| clover.issue_token(&clover.merchant(n), TokenKind::Legacy));
    let table = format!(
        "merchant_id,legacy_token\n{token},{id}\n1.23457E+12,{token}\nA,\nB,{token},x\n\
         C,{token}\nC,{other}\nD,Bearer {token}\n{id},{token}\n"
    );
    let output = sidecar.launch.run_with_input(&["import", "-"], &table).await;
    for result in [
        "standard input: line 2: failed: expected a merchant id",
        "line 3: failed: expected a merchant id",
        "line 4: failed: expected either a refresh_token or a legacy_token",
        "line 5: failed: it has more cells than the header",
        "line 6: failed: lines 6 and 7 give merchant C different tokens",
        "line 8: failed: the token: expected one word",
        "1 imported, 0 already connected, 7 failed",
    ] {
        assert_has(&output.stdout, result);
    }
    output.failed(1);
    sidecar.get(ITEMS).await.ok();
}

#[tokio::test]
async fn a_file_that_cannot_be_understood_is_refused_whole() {
    let clover = Clover::start().await;
    let token = clover.issue_token(&clover.merchant(0), TokenKind::Legacy);
    let (header, row) = ("merchant_id,legacy_token,name\n", format!("A,{token},"));
    let files: [(Vec<u8>, &str); 6] = [
        (row.clone().into(), "line 1: expected JSON, or CSV with a header row"),
        (header.into(), "has no rows"),
        (Vec::new(), "has no rows"),
        (format!("[\n {{\"legacy_token\": \"{token}\"\n]").into(), "line 3: is not valid JSON"),
        (format!("{header}{row}\"open\n{row}\n").into(), "line 2: a quote is never closed"),
        ([header.as_bytes(), row.as_bytes(), b"\0"].concat(), "line 2 is neither UTF-8 nor"),
    ];
    for (bytes, cause) in files {
        let file = clover.write("tokens.csv", bytes);
        let why = clover.sidecar().run(&["import", &file]).await.failed(2);
        assert_has(&why, &format!("{file}: {cause}"));
    }
    let why = clover.sidecar().run(&["import", "/dev/zero"]).await.failed(2);
    assert_has(&why, "is larger than the limit");
}

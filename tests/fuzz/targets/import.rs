//! A table gives back its rows and their lines however it was saved, and no error about a damaged
//! one quotes a token.

#![no_main]

use clover_sidecar::internal::parsers::{Seed, decode, rows};
use clover_sidecar_fuzz::word;
use libfuzzer_sys::arbitrary::{Result, Unstructured};

/// Starts every token, and cannot be part of a merchant's id.
const MARK: &str = "tok-3n";
const HEADERS: [[&str; 4]; 3] = [
    ["merchant_id", "refresh_token", "legacy_token", "notes"],
    ["Merchant ID", "Refresh Token", "Legacy Token", "Café"],
    ["MID", "refreshToken", "LEGACY-TOKEN", ""],
];

/// A row's line, merchant, token, and whether that is a legacy one.
type Expected = (usize, String, String, bool);

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    assert_discreet(input);
    let _ = generated(&mut Unstructured::new(input));
});

fn generated(u: &mut Unstructured) -> Result<()> {
    let (encoding, line_end) = (u.int_in_range(0..=5)?, *u.choose(&["\n", "\r\n", "\r"])?);
    let (text, expected) = table(u)?;
    // Without a mark, UTF-16 is told by its first character.
    let mark = if encoding % 2 == 1 || !text.starts_with(|c: char| c.is_ascii()) {
        "\u{FEFF}"
    } else {
        ""
    };
    let text = mark.to_owned() + &text.replace('\n', line_end);
    let mut bytes = match encoding / 2 {
        0 => text.clone().into_bytes(),
        1 => text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        _ => text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
    };

    let decoded = decode(&bytes).unwrap_or_else(|why| panic!("{why}: {text:?}"));
    let rows = rows::parse(&decoded).unwrap_or_else(|why| panic!("{why}: {text:?}"));
    let found =
        rows.into_iter().map(|row| match row.entry.map(|entry| (entry.merchant, entry.seed)) {
            Ok((id, Seed::RefreshToken(t))) => (row.line, id.to_string(), t.expose().into(), false),
            Ok((id, Seed::LegacyToken(t))) => (row.line, id.to_string(), t.expose().into(), true),
            Err(why) => panic!("line {}: {why}: {text:?}", row.line),
        });
    assert_eq!(found.collect::<Vec<Expected>>(), expected, "{text:?}");

    let at = u.int_in_range(0..=bytes.len())?;
    let end = bytes.len().min(at + u.int_in_range(0..=40)?);
    bytes.splice(at..end, u.arbitrary::<&[u8]>()?.iter().copied());
    assert_discreet(&bytes);
    Ok(())
}

fn table(u: &mut Unstructured) -> Result<(String, Vec<Expected>)> {
    let (is_json, always_quote, has_title): (bool, bool, bool) = u.arbitrary()?;
    let (delimiter, header) = (*u.choose(&[",", ";", "\t", "|"])?, *u.choose(&HEADERS)?);
    let (rotation, padding) = (u.choose_index(4)?, *u.choose(&["", " "])?);
    let record = |mut cells: [&str; 4]| {
        if is_json {
            let pairs = header.iter().zip(cells).map(|(key, cell)| (key.to_string(), cell.into()));
            return format!("{}\n", serde_json::Value::Object(pairs.collect()));
        }
        cells.rotate_left(rotation);
        let write =
            |cell: &str| match always_quote || cell.contains(['"', '\n', ',', ';', '\t', '|']) {
                true => format!("\"{}\"", cell.replace('"', "\"\"")),
                false => format!("{padding}{cell}{padding}"),
            };
        cells.map(write).join(delimiter) + "\n"
    };

    let (mut text, mut expected) = (String::new(), Vec::new());
    if !is_json {
        if has_title {
            text += &record([&format!("Export {}", note(u)?.replace('\n', " ")), "", "", ""]);
        }
        text += &record(header);
    }
    for index in 0..u.int_in_range(1..=6)? {
        match u.int_in_range(0..=3)? {
            1 => text += "\n",
            2 if !is_json => text += &record([""; 4]),
            _ => {}
        }
        let id = format!("{index}{}", word(&u.arbitrary::<[u8; 3]>()?, "0E1Z"));
        let token = format!("{MARK}{}x", word(&u.arbitrary::<[u8; 3]>()?, "a9.=\",;|\\"));
        let is_legacy = u.arbitrary()?;
        let (refresh, legacy) = if is_legacy { ("", &*token) } else { (&*token, "") };
        let line = text.matches('\n').count() + 1;
        text += &record([&id, refresh, legacy, &note(u)?]);
        expected.push((line, id, token, is_legacy));
    }
    if u.arbitrary()? {
        text.pop();
    }
    Ok((text, expected))
}

fn note(u: &mut Unstructured) -> Result<String> {
    Ok(u.arbitrary::<&str>()?.replace(['\0', '\r'], "\u{FFFD}"))
}

fn assert_discreet(bytes: &[u8]) {
    let errors = match decode(bytes).map_err(|why| why.to_string()).and_then(|t| rows::parse(&t)) {
        Ok(rows) => rows.into_iter().filter_map(|row| row.entry.err()).collect(),
        Err(why) => vec![why],
    };
    assert!(!errors.iter().any(|why| why.contains(MARK)), "{errors:?}");
}

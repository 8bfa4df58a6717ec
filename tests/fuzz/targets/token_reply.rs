//! A reply that has both tokens is never rejected, whatever else it holds, and its times are sane.

#![no_main]

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use clover_sidecar::internal::parsers::Pair;
use clover_sidecar_fuzz::word;
use libfuzzer_sys::arbitrary::{Result, Unstructured};

const YEAR: i64 = 365 * 24 * 60 * 60;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let now = 1_800_000_000_000;
    if let Some(pair) = Pair::from_reply(input, true, None, now) {
        assert_sane(&pair, now);
    }
    let _ = generated(&mut Unstructured::new(input));
});

fn generated(u: &mut Unstructured) -> Result<()> {
    let now = u.int_in_range(0..=200 * YEAR * 1000)?;
    let clover_now = u.int_in_range(0..=200 * YEAR * 1000)?;
    let life = u.int_in_range(3..=10 * YEAR)?;
    let expiry = clover_now / 1000 + life;
    let (stated, claimed): (bool, bool) = u.arbitrary()?;
    let mut time = |is_true| match is_true {
        true if u.arbitrary()? => Ok(format!("\"{expiry}\"")),
        true => Ok(expiry.to_string()),
        false => value(u, 0),
    };
    let (field, claim) = (time(stated)?, time(claimed)?);
    let claims = format!(r#"{{"exp":{claim},"merchant_uuid":"M1"}}"#);
    let access = match claims.len() < 4000 {
        true => format!("e30.{}.c2ln", URL_SAFE_NO_PAD.encode(claims)),
        false => return Ok(()),
    };
    let refresh = word(&u.arbitrary::<[u8; 12]>()?, "aZ09-_.~+/=\"\\");
    let mut fields = [
        format!(r#""access_token":"{access}""#),
        format!(r#""refresh_token" : {refresh:?}"#),
        format!(r#""access_token_expiration":{field}"#),
        format!(r#""refresh_token_expiration":{}"#, value(u, 0)?),
        format!("{}:{}", string(u)?, value(u, 0)?),
    ];
    fields.rotate_left(u.choose_index(5)?);
    let start = u.choose(&["", " \r\n", "\u{FEFF}"])?;
    let mut body = format!("{start}{{{}}}\n", fields.join(",")).into_bytes();
    if u.arbitrary()? {
        // A server that writes Latin-1.
        body.splice(body.len() - 2.., *b",\"name\":\"Caf\xE9\"}");
    }

    let date = clover_now / 1000 * 1000;
    let pair = Pair::from_reply(&body, true, Some(date), now)
        .unwrap_or_else(|| panic!("rejected: {}", String::from_utf8_lossy(&body)));
    assert_eq!(
        (pair.access.as_ref().unwrap().expose(), pair.refresh.expose()),
        (&*access, &*refresh)
    );
    assert_eq!(pair.merchant().map(|id| id.to_string()).as_deref(), Some("M1"));
    assert_sane(&pair, now);
    // Cut anywhere, it yields the refresh token whole or not at all.
    let cut = Pair::from_reply(&body[..u.choose_index(body.len())?], true, Some(date), now);
    assert!(cut.is_none_or(|cut| cut.refresh.expose() == refresh));
    if stated || (claimed && field == "null") {
        let (usable, left) = (pair.access_expires_at - now, expiry * 1000 - clover_now);
        assert!(usable < left, "the token would be sent after its death");
        assert!(usable >= left - 31_000 && usable >= left / 3, "most of its life is wasted");
    }
    Ok(())
}

fn assert_sane(pair: &Pair, now: i64) {
    assert_eq!(pair.issued_at, now);
    for time in pair.refresh_expires_at.into_iter().chain([pair.access_expires_at]) {
        assert!((500..=20 * YEAR * 1000).contains(&(time - now)), "{pair:?}");
    }
}

/// Any value of RFC 8259's grammar.
fn value(u: &mut Unstructured, depth: usize) -> Result<String> {
    Ok(match u.int_in_range(0..=if depth < 3 { 7 } else { 5 })? {
        0 => "null".into(),
        1 => u.arbitrary::<bool>()?.to_string(),
        2 => u.arbitrary::<u32>()?.to_string(),
        3 => (u.arbitrary::<i128>()? >> u.int_in_range(0..=127)?).to_string(),
        4 => format!("{}.5e{}", u.arbitrary::<i8>()?, u.arbitrary::<i16>()?),
        5 => string(u)?,
        6 => format!("{{{}:{}}}", string(u)?, value(u, depth + 1)?),
        _ => {
            let nesting = u.int_in_range(1..=200)?;
            format!("{}{}{}", "[".repeat(nesting), value(u, depth + 1)?, "]".repeat(nesting))
        }
    })
}

fn string(u: &mut Unstructured) -> Result<String> {
    let units =
        (0..u.int_in_range(0..=3)?).map(|_| Ok(format!("\\u{:04x}", u.arbitrary::<u16>()?)));
    Ok(format!("\"{}\"", units.collect::<Result<String>>()?))
}

//! A sealed value opens only unchanged, with its key and for its purpose; and a browser that
//! follows our cookies keeps its newest attempts, whatever other cookies it has.

#![no_main]

use clover_sidecar::internal::parsers::{CookieJar, Keyring};
use clover_sidecar_fuzz::{find_all, word};
use http::{HeaderMap, HeaderValue, Response, header};
use libfuzzer_sys::arbitrary::{Result, Unstructured};

const OURS: &[u8] = b"clover_sidecar_";
/// So many tickets of [`TICKET_BYTES`] fit in a browser's share.
const MOST_ATTEMPTS: usize = 8;
const TICKET_BYTES: usize = 340;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let mut u = Unstructured::new(input);
    let _ = if u.arbitrary() == Ok(true) { record(&mut u) } else { cookies(&mut u) };
});

fn record(u: &mut Unstructured) -> Result<()> {
    let mut key = |name| Ok(format!("{name}{}", word(&u.arbitrary::<[u8; 4]>()?, "abc+/=")));
    let [old, new] = [key("old")?, key("new")?].map(|key| key.parse().expect("it is one word"));
    let (alone, stranger) = (Keyring::new(Clone::clone(&old), vec![]), Clone::clone(&new));
    let (rotated, stranger) = (Keyring::new(new, vec![old]), Keyring::new(stranger, vec![]));
    let (purpose, other_purpose, plain): (&str, &str, &[u8]) = u.arbitrary()?;

    let sealed = alone.seal(purpose, plain.to_vec());
    for keys in [&alone, &rotated] {
        let opened = keys.open(purpose, &sealed).expect("its key opens it");
        assert_eq!((&opened.plain[..], opened.key), (plain, alone.first_id()));
    }
    assert!(stranger.open(purpose, &sealed).is_err());
    assert_eq!(rotated.open(other_purpose, &sealed).is_ok(), other_purpose == purpose);
    assert!(plain.len() < 16 || find_all(&sealed, plain).next().is_none());
    let again = alone.seal(purpose, plain.to_vec());
    assert_ne!(again, sealed);

    let mut changed = sealed.clone();
    for _ in 0..u.int_in_range(1..=4)? {
        let at = u.int_in_range(0..=changed.len())?;
        let end = u.int_in_range(at..=changed.len())?;
        let patch = if u.arbitrary()? { again.get(at..end).unwrap_or(&[]) } else { u.arbitrary()? };
        changed.splice(at..end, patch.iter().copied());
    }
    assert_eq!(rotated.open(purpose, &changed).is_ok(), changed == sealed || changed == again);
    Ok(())
}

fn cookies(u: &mut Unstructured) -> Result<()> {
    let (is_https, one_header): (bool, bool) = u.arbitrary()?;
    let base = format!("{}://localhost/clover", if is_https { "https" } else { "http" });
    let base = base.parse().expect("it is a URL");
    // The browser's `name=value` pairs, oldest first, and the attempts that should be open.
    let (mut browser, mut open, mut closed) = (Vec::new(), Vec::new(), Vec::new());
    for step in 0..u.int_in_range(0..=24)? {
        let headers = request(&browser, one_header);
        let jar = CookieJar::new(&headers, &base);
        let reply = match u.int_in_range(0..=3)? {
            0 => {
                let mut pair = u.arbitrary::<&[u8]>()?.to_vec();
                pair.retain(|byte| !byte.is_ascii_control() && *byte != b';');
                browser.extend(find_all(&pair, OURS).next().is_none().then_some(pair.clone()));
                continue;
            }
            1 if !open.is_empty() => {
                let (state, ticket): &(String, String) = &open[u.choose_index(open.len())?];
                jar.keep_ticket(Response::default(), state, ticket)
            }
            _ => {
                let state = format!("{step:02}{}", u.arbitrary::<&str>()?);
                let ticket = word(&u.arbitrary::<[u8; 4]>()?, "aZ9-_=");
                let ticket = format!("{ticket:.<TICKET_BYTES$}");
                open.push((state.clone(), ticket.clone()));
                closed.extend((open.len() > MOST_ATTEMPTS).then(|| open.remove(0).0));
                jar.keep_ticket(Response::default(), &state, &ticket)
            }
        };
        for cookie in reply.headers().get_all(header::SET_COOKIE) {
            let parts: Vec<_> = cookie.to_str().expect("it is text").split("; ").collect();
            assert!(parts.contains(&"HttpOnly") && parts.contains(&"SameSite=Lax"));
            assert_eq!(parts.contains(&"Secure"), is_https);
            let name = parts[0].split_inclusive('=').next().expect("it has a name");
            // A cookie that is replaced keeps its place.
            let place = browser.iter().position(|pair| pair.starts_with(name.as_bytes()));
            let place = place.map_or(browser.len()..browser.len(), |index| index..index + 1);
            browser.splice(place, (!parts.contains(&"Max-Age=0")).then(|| parts[0].into()));
        }
    }
    let headers = request(&browser, one_header);
    let jar = CookieJar::new(&headers, &base);
    open.iter().for_each(|(state, ticket)| assert_eq!(jar.ticket(state), Some(&ticket[..])));
    closed.iter().for_each(|state| assert_eq!(jar.ticket(state), None));
    Ok(())
}

fn request(pairs: &[Vec<u8>], one_header: bool) -> HeaderMap {
    let lines = if one_header { vec![pairs.join(&b"; "[..])] } else { pairs.to_vec() };
    let value = |line| HeaderValue::from_bytes(line).expect("it has no control character");
    lines.iter().map(|line| (header::COOKIE, value(line))).collect()
}

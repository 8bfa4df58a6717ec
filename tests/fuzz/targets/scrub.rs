//! No credential survives in a reply, at any read boundaries, and no other byte changes.

#![no_main]

use clover_sidecar::internal::parsers::Scrubber;
use clover_sidecar_fuzz::{find_all, reads, spell, word};
use http::{HeaderMap, HeaderName, HeaderValue};

/// The pattern that a credential repeats, and a byte that picks its length and last letter.
type Seed = ([u8; 8], u8);

libfuzzer_sys::fuzz_target!(|input: ([u8; 3], [Seed; 2], &[u8])| {
    let (lengths, seeds, body) = input;
    // Few letters and a repeating pattern make near misses and overlaps common.
    let secrets = seeds.map(|(seed, extra)| {
        let mut secret = word(&seed, "abC.").repeat(6);
        secret.truncate(7 + usize::from(extra % 32));
        secret + &word(&[extra / 32], "abC.")
    });
    let [first, second] = secrets.each_ref().map(|secret| secret.as_bytes());
    let words = [first, second, &first[1..], &first[..7], &second[..second.len() - 1], b"\xFF"];
    let body = spell(body, &words);
    let headers = [format!("Bearer {}", secrets[0]), secrets[1].clone()];
    let mut scrubber = Scrubber::new(headers.map(|text| text.parse().expect("it is ASCII")));

    let (mut out, mut taken) = (Vec::new(), 0);
    for read in reads(&body, &lengths) {
        out.extend(scrubber.scrub(read.to_vec().into(), false));
        taken += read.len();
        let held = &body[out.len()..taken];
        assert!(first.starts_with(held) || second.starts_with(held), "held back for nothing");
    }
    out.extend(scrubber.scrub(Vec::new().into(), true));
    check(&body, &out, [first, second]);

    let mut headers = HeaderMap::new();
    if let Ok(value) = HeaderValue::from_bytes(&body) {
        headers.append("x", value.clone());
        headers.append("x", value);
        scrubber.scrub_headers(&mut headers);
        assert_eq!(headers.len(), 2);
        headers.values().for_each(|value| check(&body, value.as_bytes(), [first, second]));
    }
    if let Ok(name) = HeaderName::from_bytes(&body) {
        let is_clean = secrets.iter().all(|s| !name.as_str().contains(&s.to_lowercase()));
        headers.insert(&name, HeaderValue::from_static(""));
        scrubber.scrub_headers(&mut headers);
        assert_eq!(headers.contains_key(name), is_clean);
    }
});

fn check(sent: &[u8], out: &[u8], secrets: [&[u8]; 2]) {
    assert_eq!(sent.len(), out.len());
    let mut places: Vec<_> =
        secrets.iter().flat_map(|s| find_all(sent, s).map(|at| (at, at + s.len()))).collect();
    places.sort_unstable();
    places.dedup();
    let mut cover = vec![0; sent.len()];
    places.iter().flat_map(|&(start, end)| start..end).for_each(|index| cover[index] += 1);
    for (index, _) in cover.iter().enumerate().filter(|(_, count)| **count == 0) {
        assert_eq!(sent[index], out[index], "an innocent byte changed");
    }
    for (start, end) in places {
        let masked = out[start..end].iter().filter(|&&byte| byte == b'*').count();
        // Of credentials that share bytes, which random ones do not, one may be masked in part.
        let is_alone = cover[start..end].iter().all(|&count| count == 1);
        assert!(if is_alone { masked == end - start } else { masked > 0 }, "a credential survived");
    }
}

//! What the targets share.

/// Expands each byte above ASCII to one of `words`, so that one mutation can write a keyword.
pub fn spell(bytes: &[u8], words: &[&[u8]]) -> Vec<u8> {
    let word = |byte: &u8| words[usize::from(byte & 0x7F) % words.len()];
    bytes.iter().flat_map(|b| if b.is_ascii() { vec![*b] } else { word(b).to_vec() }).collect()
}

/// Cuts `bytes` into reads, whose lengths cycle through `lengths`.
pub fn reads<'a>(mut bytes: &'a [u8], lengths: &[u8]) -> Vec<&'a [u8]> {
    let mut lengths = lengths.iter().cycle().map(|&length| usize::from(length) + 1);
    let mut reads = Vec::new();
    while !bytes.is_empty() {
        let (read, rest) = bytes.split_at(lengths.next().unwrap_or(usize::MAX).min(bytes.len()));
        reads.push(read);
        bytes = rest;
    }
    reads
}

/// Every place where `needle` starts, overlapping ones too.
pub fn find_all<'a>(bytes: &'a [u8], needle: &'a [u8]) -> impl Iterator<Item = usize> + 'a {
    bytes.windows(needle.len()).enumerate().filter(move |(_, part)| *part == needle).map(|(i, _)| i)
}

/// Maps any bytes into `alphabet`.
pub fn word(bytes: &[u8], alphabet: &str) -> String {
    bytes
        .iter()
        .map(|&b| char::from(alphabet.as_bytes()[usize::from(b) % alphabet.len()]))
        .collect()
}

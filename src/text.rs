//! Text files as people save them: the one place that reads and decodes users' files.
//!
//! A one-byte code page, such as Windows-1252, works if every value that the sidecar uses is ASCII.
//! In a two-byte one, such as Shift-JIS, a character's second byte can look like `\` or `|`. So of
//! the import formats, only CSV is sure to work there.

use std::io::{self, Read};
use std::path::Path;

/// Stands for bytes that do not decode. U+FFFD would not do: a valid export can hold one.
const INVALID: char = '\0';
/// Stands for each byte above ASCII in a file that is in some code page. It may be in a comment or an
/// unused column, so only whoever uses the text can refuse it. It is a private-use character.
pub const FROM_CODE_PAGE: char = '\u{10FFFD}';

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot be read: {0}")]
    Io(#[from] io::Error),
    #[error("is larger than the limit of {} KiB", .0 / 1024)]
    TooLarge(usize),
    #[error("line {0} is neither UTF-8 nor UTF-16; save the file as UTF-8")]
    Encoding(usize),
}

pub fn read_file(path: &Path, limit: usize) -> Result<String, Error> {
    read(std::fs::File::open(path)?, limit)
}

pub fn read(source: impl Read, limit: usize) -> Result<String, Error> {
    let mut bytes = Vec::new();
    source.take(limit as u64 + 1).read_to_end(&mut bytes)?;
    if bytes.len() > limit {
        return Err(Error::TooLarge(limit));
    }
    decode(&bytes)
}

/// Decodes UTF-8, UTF-16 or the ASCII in a code page, drops a byte-order mark and ends every line with `\n`.
pub fn decode(bytes: &[u8]) -> Result<String, Error> {
    // These files start with an ASCII character, so a zero byte marks UTF-16 that has no mark.
    let text = match bytes {
        [0xFF, 0xFE, ..] | [1..=0x7F, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0xFE, 0xFF, ..] | [0, 1..=0x7F, ..] => utf16(bytes, u16::from_be_bytes),
        [0xEF, 0xBB, 0xBF, rest @ ..] | rest => utf8(rest),
    };
    let text = text.trim_start_matches('\u{FEFF}').replace("\r\n", "\n").replace('\r', "\n");
    match text.lines().position(|line| line.contains(INVALID)) {
        Some(index) => Err(Error::Encoding(index + 1)),
        None => Ok(text),
    }
}

/// Whether `word` is how a database, a spreadsheet or a program writes that there is no value.
pub fn is_null(word: &str) -> bool {
    let word = word.trim_matches(['(', ')', '<', '>', '[', ']', '#']);
    let nulls =
        ["", "null", "none", "nil", "nan", "na", "n/a", "undefined", "\\n", "\\\\n", "∅", "␀"];
    nulls.iter().any(|null| word.eq_ignore_ascii_case(null))
}

fn utf8(bytes: &[u8]) -> String {
    match str::from_utf8(bytes) {
        Ok(text) => text.into(),
        Err(_) => bytes
            .iter()
            .map(|&byte| if byte.is_ascii() { byte.into() } else { FROM_CODE_PAGE })
            .collect(),
    }
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> String {
    let units = bytes.chunks(2).map(|pair| pair.try_into().map_or(INVALID as u16, unit));
    char::decode_utf16(units).map(|decoded| decoded.unwrap_or(INVALID)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_marked_form_decodes_alike() {
        let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| -> Vec<u8> {
            text.encode_utf16().flat_map(unit).collect()
        };
        for bytes in [
            "\u{FEFF}a: é\r\nb\r\n".into(),
            "a: é\rb\r".into(),
            utf16("\u{FEFF}a: é\r\nb\r\n", u16::to_le_bytes),
            utf16("\u{FEFF}a: é\nb\n", u16::to_be_bytes),
            utf16("a: é\nb\n", u16::to_le_bytes),
        ] {
            assert_eq!(decode(&bytes).unwrap(), "a: é\nb\n");
        }
    }

    #[test]
    fn a_code_page_keeps_its_ascii() {
        assert_eq!(decode(b"a\ncaf\xE9\n").unwrap(), format!("a\ncaf{FROM_CODE_PAGE}\n"));
    }

    #[test]
    fn broken_utf16_is_refused_with_its_line() {
        for bytes in [&b"a\0\n\0\x00\xD8b\0"[..], b"a\0\n\0b"] {
            assert!(matches!(decode(bytes), Err(Error::Encoding(2))));
        }
    }

    #[test]
    fn a_replacement_character_is_text_like_any_other() {
        assert_eq!(decode("caf\u{FFFD}".as_bytes()).unwrap(), "caf\u{FFFD}");
    }
}

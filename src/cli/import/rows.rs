//! Reads an import file, which is JSON or a table.
//!
//! No error quotes a value, because a token may be in any column.

mod json;
mod table;

use std::collections::HashMap;

use crate::config::Seed;
pub use crate::custody::commands::Entry;
use crate::custody::jwt::in_plain_shape;
use crate::merchant::MerchantId;
use crate::secret::Placeholder;
use crate::text::is_null;

#[derive(Debug)]
pub struct Row {
    pub line: usize,
    /// What it asks for, or what is wrong with it.
    pub entry: Result<Entry, String>,
}

#[derive(Clone, Copy, PartialEq)]
enum Column {
    Merchant,
    Refresh,
    Legacy,
    Access,
    Placeholder,
}

/// `text` has `\n` for every line end. An error is about the whole file.
pub fn parse(text: &str) -> Result<Vec<Row>, String> {
    let (text, mut not_exported) = without_export_messages(text);
    let text = text.as_str();
    let mut start = text.chars().filter(|c| !c.is_whitespace());
    let mut rows = match (start.next(), start.next()) {
        (None, _) => Vec::new(),
        (Some('{'), _) | (Some('['), Some('{')) => json::parse(text)?,
        _ => table::parse(text)?,
    };
    rows.append(&mut not_exported);
    rows.sort_by_key(|row| row.line);
    if rows.is_empty() {
        return Err("has no rows".into());
    }
    reject_rivals(&mut rows);
    Ok(rows)
}

/// Blanks the messages of `export`, which a terminal mixes with its rows. A message that a merchant
/// failed becomes a row that fails, so that nobody takes the file for complete.
fn without_export_messages(text: &str) -> (String, Vec<Row>) {
    let (mut rest, mut failed) = (String::with_capacity(text.len()), Vec::new());
    for (line, content) in (1..).zip(text.split_inclusive('\n')) {
        let is_number = |word: &str| word.parse::<u32>().is_ok();
        match content.split_whitespace().take(5).collect::<Vec<_>>()[..] {
            [count, "exported,", failures, "failed"] if is_number(count) && is_number(failures) => {
            }
            ["error:", "some", "merchants", ..] | ["note:", "no", "sidecar", ..] => {}
            [id, outcome @ ("skipped:" | "warning:" | "failed:"), ..]
                if let Some(Ok(id)) = id.strip_suffix(':').map(str::parse::<MerchantId>) =>
            {
                let entry = Err(format!("the export of merchant {id} failed, so it has no row"));
                failed.extend((outcome == "failed:").then_some(Row { line, entry }));
            }
            _ => {
                rest += content;
                continue;
            }
        }
        rest.push('\n');
    }
    (rest, failed)
}

fn entry<'a>(cells: impl Iterator<Item = (Column, &'a str)>) -> Result<Entry, String> {
    let (mut merchants, mut seeds, mut placeholder) = (Vec::new(), Vec::new(), None);
    let mut has_access_token = false;
    for (column, cell) in cells {
        // A space before a quote makes the CSV reader keep it.
        let cell = cell.trim().trim_matches('"');
        let token = |why| format!("the token: {why}");
        match column {
            _ if is_null(cell) => {}
            Column::Merchant => {
                merchants.push(cell.parse::<MerchantId>().map_err(|why| why.to_string())?)
            }
            Column::Access => has_access_token = true,
            Column::Placeholder => placeholder = Some(cell),
            _ if Placeholder::merchant_in(&in_plain_shape(cell.into())).is_some() => {
                return Err("the token is a placeholder; `export` gives the real one".into());
            }
            _ if cell.starts_with('{') => {
                return Err("the token's cell holds JSON; give just the token".into());
            }
            Column::Refresh => seeds.push(Seed::RefreshToken(cell.parse().map_err(token)?)),
            Column::Legacy => seeds.push(Seed::LegacyToken(cell.parse().map_err(token)?)),
        }
    }
    seeds.sort_by_key(|seed| matches!(seed, Seed::LegacyToken(_)));
    let (merchant, seed, legacy_token) = match (&merchants[..], &seeds[..]) {
        ([merchant], [seed]) => (*merchant, seed.clone(), None),
        // A whole pair beside a legacy token, as `export` writes it, shows that the token was migrated.
        ([merchant], [seed @ Seed::RefreshToken(_), Seed::LegacyToken(legacy)])
            if has_access_token =>
        {
            (*merchant, seed.clone(), Some(legacy.clone()))
        }
        ([_], _) => return Err("expected either a refresh_token or a legacy_token".into()),
        _ => return Err("expected one merchant_id".into()),
    };
    let wrong = "the placeholder is not one that `export` wrote for this merchant";
    let placeholder =
        placeholder.map(|text| Placeholder::issued_for(merchant.as_str(), text).ok_or(wrong));
    Ok(Entry { merchant, seed, placeholder: placeholder.transpose()?, legacy_token })
}

/// Of two tokens for a merchant one is stale, and only the user knows which.
fn reject_rivals(rows: &mut [Row]) {
    let mut first = HashMap::new();
    let mut rivals = HashMap::new();
    for Row { line, entry } in rows.iter() {
        let Ok(Entry { merchant, seed, .. }) = entry else { continue };
        let (first_line, token) = *first.entry(*merchant).or_insert((line, seed.fingerprint()));
        if token != seed.fingerprint() {
            let why =
                format!("lines {first_line} and {line} give merchant {merchant} different tokens");
            rivals.insert(*merchant, why);
        }
    }
    for row in rows {
        if let Some(why) = row.entry.as_ref().ok().and_then(|entry| rivals.get(&entry.merchant)) {
            row.entry = Err(why.clone());
        }
    }
}

impl Column {
    /// Case, spaces, punctuation and a leading `clover` do not count.
    fn named(name: &str) -> Option<Self> {
        let name = name.chars().filter(|c| c.is_alphanumeric()).collect::<String>().to_lowercase();
        match name.trim_start_matches("clover") {
            "merchantid" | "merchantuuid" | "mid" => Some(Self::Merchant),
            "refreshtoken" => Some(Self::Refresh),
            "legacytoken" => Some(Self::Legacy),
            "accesstoken" => Some(Self::Access),
            "placeholder" => Some(Self::Placeholder),
            _ => None,
        }
    }
}

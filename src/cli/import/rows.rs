//! Reads an import file: JSON Lines, or CSV as spreadsheets save it.
//!
//! No error quotes a value, because a token may be in any column.

use std::collections::HashMap;

use serde_json::Value;

use crate::config::Seed;
use crate::merchant::MerchantId;

const DELIMITERS: [u8; 4] = *b",;\t|";
/// How far down the header may be, under a title or notes.
const HEADER_WITHIN: usize = 50;

#[derive(Debug)]
pub struct Row {
    pub line: usize,
    /// What it asks for, or what is wrong with it.
    pub entry: Result<(MerchantId, Seed), String>,
}

#[derive(Clone, Copy, PartialEq)]
enum Column {
    Merchant,
    Refresh,
    Legacy,
}

/// `text` has `\n` for every line end. An error is about the whole file.
pub fn parse(text: &str) -> Result<Vec<Row>, String> {
    let mut start = text.chars().filter(|c| !c.is_whitespace());
    let mut rows = match (start.next(), start.next()) {
        (None, _) => Vec::new(),
        (Some('{'), _) => json_lines(text),
        (Some('['), Some('{')) => {
            return Err(
                "is a JSON array; put one object on each line, as `jq -c '.[]'` does".into()
            );
        }
        _ => csv(text)?,
    };
    if rows.is_empty() {
        return Err("has no rows".into());
    }
    reject_rivals(&mut rows);
    Ok(rows)
}

fn json_lines(text: &str) -> Vec<Row> {
    let read = |line: &str| {
        let Ok(Value::Object(object)) = serde_json::from_str(line) else {
            return Err("expected one JSON object on the line".into());
        };
        let mut cells = Vec::new();
        for (column, value) in
            object.iter().filter_map(|(key, value)| Some((Column::named(key)?, value)))
        {
            match value {
                Value::Null => {}
                Value::String(text) => cells.push((column, text.clone())),
                Value::Number(id) if id.is_u64() && column == Column::Merchant => {
                    cells.push((column, id.to_string()))
                }
                _ => return Err("expected the id and the token in quotes".into()),
            }
        }
        entry(cells.iter().map(|(column, text)| (*column, text.as_str())))
    };
    let filled = (1..).zip(text.lines()).filter(|(_, line)| !line.trim().is_empty());
    filled.map(|(line, text)| Row { line, entry: read(text) }).collect()
}

fn csv(text: &str) -> Result<Vec<Row>, String> {
    let (header_index, delimiter, columns) = text
        .lines()
        .take(HEADER_WITHIN)
        .enumerate()
        .find_map(|(index, line)| DELIMITERS.into_iter().find_map(|d| Some((index, d, header(line, d)?))))
        .ok_or(
            "line 1: expected JSON Lines, or CSV with a header row that has merchant_id, and refresh_token \
             or legacy_token",
        )?;
    let body = text.splitn(header_index + 2, '\n').nth(header_index + 1).unwrap_or_default();
    let (mut rows, mut reader, mut record) =
        (Vec::new(), reader(body, delimiter), csv::StringRecord::new());
    let (mut line, mut start) = (header_index + 2, 0);
    while reader.read_record(&mut record).map_err(|_| format!("line {line}: is not valid CSV"))? {
        let end = reader.position().byte() as usize;
        let raw = body.get(start..end).unwrap_or_default();
        let first_line = line + raw.bytes().take_while(|&byte| byte == b'\n').count();
        (line, start) = (line + raw.matches('\n').count(), end);
        // The rows below an open quote would vanish into one cell.
        if raw.trim().contains('\n') && raw.matches('"').count() % 2 == 1 {
            return Err(format!("line {first_line}: a quote is never closed"));
        }
        if record.iter().skip(columns.len()).any(|cell| !cell.trim().is_empty()) {
            rows.push(Row {
                line: first_line,
                entry: Err("it has more cells than the header".into()),
            });
        } else if record.iter().any(|cell| !cell.trim().is_empty()) {
            let cells =
                columns.iter().zip(&record).filter_map(|(column, cell)| Some(((*column)?, cell)));
            rows.push(Row { line: first_line, entry: entry(cells) });
        }
    }
    Ok(rows)
}

/// What each cell of `line` heads, if it is the header.
fn header(line: &str, delimiter: u8) -> Option<Vec<Option<Column>>> {
    let columns: Vec<_> =
        reader(line, delimiter).records().next()?.ok()?.iter().map(Column::named).collect();
    let has = |column| columns.contains(&Some(column));
    (has(Column::Merchant) && (has(Column::Refresh) || has(Column::Legacy))).then_some(columns)
}

fn reader(text: &str, delimiter: u8) -> csv::Reader<&[u8]> {
    csv::ReaderBuilder::new()
        .delimiter(delimiter)
        .has_headers(false)
        .flexible(true)
        .from_reader(text.as_bytes())
}

fn entry<'a>(cells: impl Iterator<Item = (Column, &'a str)>) -> Result<(MerchantId, Seed), String> {
    let (mut merchants, mut seeds) = (Vec::new(), Vec::new());
    for (column, cell) in cells {
        // A space before a quote makes the CSV reader keep it.
        let cell = cell.trim().trim_matches('"');
        let token = |why| format!("the token: {why}");
        match column {
            _ if cell.is_empty() => {}
            Column::Merchant => {
                merchants.push(cell.parse::<MerchantId>().map_err(|why| why.to_string())?)
            }
            Column::Refresh => seeds.push(Seed::RefreshToken(cell.parse().map_err(token)?)),
            Column::Legacy => seeds.push(Seed::LegacyToken(cell.parse().map_err(token)?)),
        }
    }
    match (&merchants[..], &seeds[..]) {
        ([merchant], [seed]) => Ok((*merchant, seed.clone())),
        ([_], _) => Err("expected either a refresh_token or a legacy_token".into()),
        _ => Err("expected one merchant_id".into()),
    }
}

/// Of two tokens for a merchant one is stale, and only the user knows which.
fn reject_rivals(rows: &mut [Row]) {
    let mut first = HashMap::new();
    let mut rivals = HashMap::new();
    for (line, (merchant, seed)) in
        rows.iter().filter_map(|row| Some((row.line, row.entry.as_ref().ok()?)))
    {
        let (first_line, token) = *first.entry(*merchant).or_insert((line, seed.fingerprint()));
        if token != seed.fingerprint() {
            rivals.insert(
                *merchant,
                format!("lines {first_line} and {line} give merchant {merchant} different tokens"),
            );
        }
    }
    for row in rows {
        if let Some(why) = row.entry.as_ref().ok().and_then(|(merchant, _)| rivals.get(merchant)) {
            row.entry = Err(why.clone());
        }
    }
}

impl Column {
    /// Case, spaces and punctuation do not count.
    fn named(name: &str) -> Option<Self> {
        match name
            .chars()
            .filter(|c| c.is_alphanumeric())
            .collect::<String>()
            .to_lowercase()
            .as_str()
        {
            "merchantid" | "merchantuuid" | "mid" => Some(Self::Merchant),
            "refreshtoken" => Some(Self::Refresh),
            "legacytoken" => Some(Self::Legacy),
            _ => None,
        }
    }
}

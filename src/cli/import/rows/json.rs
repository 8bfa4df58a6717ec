//! JSON Lines, and JSON as applications and database tools save it: rows may be in arrays, under any
//! wrapping, or keyed by their merchant's id.

use std::collections::BTreeMap;

use serde_json::value::RawValue;
use serde_json::{Deserializer, Value};

use super::{Column, Entry, Row, entry};
use crate::merchant::MerchantId;

const DEEPEST: usize = 8;
const NOT_A_ROW: &str = "expected one JSON object, with a merchant_id and a token";

type Object<'a> = BTreeMap<String, &'a RawValue>;

/// Collects the rows of one text, of which every value is a part.
struct Reader<'a> {
    text: &'a str,
    line_starts: Vec<usize>,
    rows: Vec<Row>,
}

pub fn parse(text: &str) -> Result<Vec<Row>, String> {
    let line_starts = text.match_indices('\n').map(|(index, _)| index + 1).collect();
    let mut reader = Reader { text, line_starts, rows: Vec::new() };
    let is_whole_object = |line: &str| line.starts_with('{') && object(line).is_some();
    let parsed = Deserializer::from_str(text).into_iter().map(|value| value.map(RawValue::get));
    let values: Vec<&str> = match parsed.collect() {
        Ok(values) => values,
        // In JSON Lines, a broken line spoils only itself.
        Err(_) if !text.trim_start().starts_with('[') && text.lines().any(is_whole_object) => {
            text.lines().filter(|line| !line.trim().is_empty()).collect()
        }
        Err(error) => return Err(format!("line {}: is not valid JSON", error.line())),
    };
    for value in values {
        if !reader.read(value, None, 0) {
            reader.add(value, Err(NOT_A_ROW.into()));
        }
    }
    Ok(reader.rows)
}

impl Reader<'_> {
    /// Returns whether `value` is a row or holds one. `key` is what it is called in its parent.
    fn read(&mut self, value: &str, key: Option<&str>, depth: usize) -> bool {
        let before = self.rows.len();
        if depth > DEEPEST {
            return false;
        }
        if let Some(object) = object(value) {
            if is_row(&object) {
                self.add(value, read_row(&object, key));
                // A row may list further merchants, or only things that mention this one.
                let own = self.rows.len();
                for list in object.values().filter(|child| child.get().starts_with('[')) {
                    self.read(list.get(), None, depth + 1);
                }
                self.rows.extract_if(own.., |row| row.entry.is_err()).for_each(drop);
                return true;
            }
            for (key, child) in &object {
                if !self.read(child.get(), Some(key), depth + 1) && MerchantId::has_usual_shape(key)
                {
                    self.add(child.get(), Err(NOT_A_ROW.into()));
                }
            }
        } else if let Ok(items) = serde_json::from_str::<Vec<&RawValue>>(value) {
            let is_list_of_rows =
                items.iter().filter_map(|item| object(item.get())).any(|item| is_row(&item));
            for item in items {
                if !self.read(item.get(), None, depth + 1) && is_list_of_rows {
                    self.add(item.get(), Err(NOT_A_ROW.into()));
                }
            }
        }
        self.rows.len() > before
    }

    fn add(&mut self, value: &str, entry: Result<Entry, String>) {
        let offset = value.as_ptr().addr() - self.text.as_ptr().addr();
        let line = 1 + self.line_starts.partition_point(|&start| start <= offset);
        self.rows.push(Row { line, entry });
    }
}

fn object(value: &str) -> Option<Object<'_>> {
    serde_json::from_str(value).ok()
}

fn is_row(object: &Object<'_>) -> bool {
    object.keys().any(|key| Column::named(key).is_some_and(|column| column != Column::Access))
}

fn read_row(row: &Object<'_>, key: Option<&str>) -> Result<Entry, String> {
    let mut cells = cells(row)?;
    let has_token =
        |(column, _): &(Column, String)| matches!(column, Column::Refresh | Column::Legacy);
    if !cells.iter().any(has_token) {
        // Some keep Clover's whole reply in a field of the row.
        for inner in row.values().filter_map(|value| object(value.get())) {
            cells.extend(self::cells(&inner)?.into_iter().filter(has_token));
        }
    }
    if !cells.iter().any(|(column, _)| *column == Column::Merchant) {
        let id = key.filter(|key| MerchantId::has_usual_shape(key));
        cells.extend(id.map(|id| (Column::Merchant, id.into())));
    }
    entry(cells.iter().map(|(column, text)| (*column, text.as_str())))
}

fn cells(object: &Object<'_>) -> Result<Vec<(Column, String)>, String> {
    let mut cells = Vec::new();
    for (key, value) in object {
        let Some(column) = Column::named(key) else { continue };
        match serde_json::from_str(value.get()) {
            Ok(Value::Null) => {}
            Ok(Value::String(text)) => cells.push((column, text)),
            Ok(Value::Number(id)) if id.is_u64() && column == Column::Merchant => {
                cells.push((column, id.to_string()))
            }
            // An application may keep its access token in any form, since that is never imported.
            _ if column == Column::Access => {}
            _ => return Err("expected the id and the token in quotes".into()),
        }
    }
    Ok(cells)
}

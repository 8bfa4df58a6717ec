//! CSV as spreadsheets save it, and tables as a database's shell prints them.

use super::{Column, Row, entry};
use crate::merchant::MerchantId;

const DELIMITERS: [u8; 4] = *b",;\t|";
const BARS: [char; 3] = ['│', '┃', '║'];
/// How far down the header may be, under a title or notes.
const HEADER_WITHIN: usize = 50;

pub fn parse(text: &str) -> Result<Vec<Row>, String> {
    let is_boxed = text
        .lines()
        .take(HEADER_WITHIN)
        .any(|line| header(&line.replace(BARS, "|"), b'|').is_some() && line.contains(BARS));
    let text = if is_boxed { &text.replace(BARS, "|") } else { text };
    let (header_index, delimiter, columns) = text
        .lines()
        .take(HEADER_WITHIN)
        .enumerate()
        .find_map(|(index, line)| DELIMITERS.into_iter().find_map(|d| Some((index, d, header(line, d)?))))
        .ok_or(
            "line 1: expected JSON, or CSV with a header row that has merchant_id, and refresh_token \
             or legacy_token",
        )?;
    let is_from_shell =
        delimiter == b'|' && text.lines().nth(header_index).is_some_and(|line| line.contains(" |"));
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
        let has_swallowed_row = |cell: &str| {
            let below = cell.split_once('\n').map_or("", |(_, below)| below);
            below.split(['\n', char::from(delimiter)]).any(MerchantId::has_usual_shape)
        };
        let is_open = raw.trim().contains('\n') && raw.matches('"').count() % 2 == 1;
        if is_open || record.iter().any(has_swallowed_row) {
            return Err(format!("line {first_line}: a quote is never closed"));
        }
        let is_header_again = record.iter().map(Column::named).eq(columns.iter().copied());
        // DuckDB prints each column's type under its name.
        let is_types = is_boxed && record.iter().any(|cell| cell.trim() == "varchar");
        let is_decoration = is_border(raw) || (record.len() == 1 && is_footer(raw.trim()));
        if is_header_again || is_types || is_decoration {
            continue;
        }
        // A shell does not quote a `|` in a value, which then shifts the cells after it.
        let is_surplus = |cell: &str| is_from_shell || !cell.trim().is_empty();
        if record.iter().skip(columns.len()).any(is_surplus) {
            let entry = Err("it has more cells than the header".into());
            rows.push(Row { line: first_line, entry });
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

fn is_border(line: &str) -> bool {
    line.chars().all(|c| "+-=|:,; \t\n".contains(c) || ('─'..='╿').contains(&c))
}

/// Such as `(3 rows)`, `3 rows in set (0.01 sec)`, a timing, the next prompt or a Markdown fence.
fn is_footer(line: &str) -> bool {
    let mut words = line.trim_start_matches('(').split([' ', ')']);
    let is_count = words.next().is_some_and(|word| word.parse::<u32>().is_ok());
    let is_prompt = !line.contains(' ') && line.ends_with(['>', '#']);
    (is_count && matches!(words.next(), Some("row" | "rows")))
        || is_prompt
        || line.starts_with("Time: ")
        || line == "```"
}

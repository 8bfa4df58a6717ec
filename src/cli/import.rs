//! `import`: hands each row of a file to the sidecar, which paces them.

pub mod rows;

use std::path::Path;

use futures_util::{StreamExt, stream};
use indicatif::{ProgressBar, ProgressStyle};

use self::rows::Row;
use super::venue::{Reach, Venue, operate};
use super::{CliError, CliResult, failed, print_line};
use crate::admin::wire::AdminCommand;
use crate::config::Source;
use crate::custody::commands::Imported;
use crate::merchant::MerchantId;
use crate::text;

/// Room for 100,000 merchants.
const MAX_FILE: usize = 64 * 1024 * 1024;
/// Enough to keep the sidecar's own pace the limit.
const AT_ONCE: usize = 8;

pub(super) fn import(source: Source, file: &Path, recover: bool) -> CliResult {
    let (name, text) = match file.to_str() {
        Some("-") => ("standard input".into(), text::read(std::io::stdin(), MAX_FILE)),
        _ => (file.display().to_string(), text::read_file(file, MAX_FILE)),
    };
    let rows = text.map_err(|why| why.to_string()).and_then(|text| rows::parse(&text));
    let rows = rows.map_err(|why| CliError::Usage(format!("{name}: {why}")))?;
    operate(source, Reach::All, async |venue| send_all(venue, &name, &rows, recover).await)
}

async fn send_all(venue: &Venue, name: &str, rows: &[Row], recover: bool) -> CliResult {
    if let Venue::Sidecar(sidecar) = venue {
        sidecar.reach_socket().await?;
    }

    let style =
        ProgressStyle::with_template("{wide_bar} {pos}/{len}, {eta} left").map_err(failed)?;
    let progress = ProgressBar::new(rows.len() as u64).with_style(style);
    let (mut imported, mut kept, mut failures) = (0, 0, 0);
    let mut results = stream::iter(rows)
        .map(async |row| (row, send(venue, row, recover).await))
        .buffered(AT_ONCE);
    while let Some((row, result)) = results.next().await {
        let (count, result) = match result {
            Ok((merchant, Imported::ByRecovery)) => (&mut imported, recovered(merchant)),
            Ok((_, Imported::Spent)) => (&mut imported, "imported".into()),
            Ok((_, Imported::AlreadyConnected)) => (&mut kept, "already connected".into()),
            Err(why) => (&mut failures, format!("failed: {why}")),
        };
        *count += 1;
        let merchant =
            row.entry.as_ref().map(|entry| format!("{}: ", entry.merchant)).unwrap_or_default();
        progress.suspend(|| {
            print_line(format_args!("{name}: line {}: {merchant}{result}", row.line))
        })?;
        progress.inc(1);
    }
    progress.finish_and_clear();
    print_line(format_args!("{imported} imported, {kept} already connected, {failures} failed"))?;
    match failures {
        0 => Ok(()),
        _ => Err(failed(
            "some rows failed, for the reasons above; it is safe to import the file again",
        )),
    }
}

fn recovered(merchant: MerchantId) -> String {
    format!(
        "imported by recovery, because the token had been spent. That cancelled the newer refresh \
         token. If your app holds that one, give it the output of `clover-sidecar placeholder \
         {merchant}` as both tokens, in drop-in mode"
    )
}

async fn send(venue: &Venue, row: &Row, recover: bool) -> CliResult<(MerchantId, Imported)> {
    let entry = row.entry.clone().map_err(failed)?;
    Ok((entry.merchant, venue.command(AdminCommand::Import { entry, recover }).await?))
}

//! `export`: takes grants out of the sidecar. Rows go to the file, and the rest to standard error.
//!
//! The rows are live credentials, so the file is created with mode 0600 and never overwritten.

use std::fmt::Display;
use std::fs::{File, OpenOptions};
use std::io::{self, ErrorKind, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use futures_util::{StreamExt, stream};

use super::venue::{Reach, Venue, operate};
use super::{CliError, CliResult, failed};
use crate::admin::wire::{AdminCommand, ExportReply};
use crate::config::Source;
use crate::grant::State;
use crate::merchant::MerchantId;

const AT_ONCE: usize = 8;
const STANDARD_OUTPUT: &str = "-";
const AGAIN: &str =
    "nothing is lost: export to a new file, with --again if no earlier row was used";

#[derive(clap::Args)]
pub struct ExportArguments {
    /// A new file, for JSON Lines that `import` reads. `-` is standard output.
    file: PathBuf,
    /// Export only this merchant.
    #[arg(long, value_name = "ID")]
    merchant: Option<MerchantId>,
    /// Confirm that calls for these merchants may fail from now on, unless the rows are put to use.
    #[arg(long)]
    stop_refreshing: bool,
    /// Also repeat the rows of an earlier export, if you know that nobody has used them.
    #[arg(long)]
    again: bool,
}

pub fn export(source: Source, arguments: &ExportArguments) -> CliResult {
    let reach = arguments.merchant.map_or(Reach::All, Reach::One);
    operate(source, reach, async |venue| take_out(venue, arguments).await)
}

async fn take_out(venue: &Venue, arguments: &ExportArguments) -> CliResult {
    let &ExportArguments { file: ref path, merchant: only, stop_refreshing, again } = arguments;
    let known: Vec<(MerchantId, State)> = venue.command(AdminCommand::List { only }).await?;
    // Any grant that is kept counts as in use: a shop may be closed today, or call through another replica.
    if !stop_refreshing && known.iter().any(|(_, state)| state.is_kept()) {
        return Err(CliError::Usage(
            "an export stops the refreshing, so these merchants' calls would fail within minutes. To \
             back up, keep the sealing key and a copy of the store, such as `pg_dump` or a copy of \
             store.path; to take the tokens out, add --stop-refreshing"
                .into(),
        ));
    }
    let merchants = only.map_or_else(|| with_grants(known), |merchant| vec![merchant]);
    let mut file = create(path).map_err(|why| {
        CliError::Usage(match why.kind() {
            ErrorKind::AlreadyExists => format!("{} exists; choose a new name", path.display()),
            _ => format!("{}: {why}", path.display()),
        })
    })?;
    let not_written = |why: io::Error| failed(format!("{}: {why}; {AGAIN}", path.display()));

    let take = async |merchant| {
        (merchant, venue.command::<ExportReply>(AdminCommand::Export { merchant, again }).await)
    };
    let mut results = stream::iter(merchants).map(take).buffered(AT_ONCE);
    let (mut exported, mut failures, mut advice) = (0, 0, AGAIN);
    while let Some((merchant, result)) = results.next().await {
        match result {
            // The row would replace a live token with a spent one.
            Ok(Err(why)) if only.is_none() => report(format_args!("{merchant}: skipped: {why}")),
            Ok(Err(why)) => {
                report(format_args!("{merchant}: failed: {why}"));
                (failures, advice) = (1, "leave the application's tokens as they are");
            }
            Ok(Ok(row)) => {
                let line = serde_json::to_string(&row).map_err(failed)? + "\n";
                file.write_all(line.as_bytes()).map_err(not_written)?;
                exported += 1;
            }
            Err(why) => {
                report(format_args!("{merchant}: failed: {why}"));
                failures += 1;
            }
        }
    }
    if file.metadata().is_ok_and(|metadata| metadata.is_file()) {
        file.sync_all().map_err(not_written)?;
    }
    report(format_args!("{exported} exported, {failures} failed"));
    if failures == 0 {
        return Ok(());
    }
    if exported == 0 && path != Path::new(STANDARD_OUTPUT) {
        // If it stays, it only keeps a retry from using the name.
        let _ = std::fs::remove_file(path);
    }
    Err(failed(format!("some merchants were not exported; {advice}")))
}

fn with_grants(all: Vec<(MerchantId, State)>) -> Vec<MerchantId> {
    let mut merchants = Vec::new();
    for (merchant, state) in all {
        match state {
            State::Static => {
                report(format_args!("{merchant}: skipped: its token is in merchants.seeds"))
            }
            State::ConsentRequired => {
                report(format_args!("{merchant}: skipped: it must connect again"))
            }
            _ => merchants.push(merchant),
        }
    }
    merchants
}

fn create(path: &Path) -> io::Result<File> {
    if path == Path::new(STANDARD_OUTPUT) {
        return Ok(io::stdout().as_fd().try_clone_to_owned()?.into());
    }
    OpenOptions::new().write(true).create_new(true).mode(0o600).open(path)
}

fn report(line: impl Display) {
    let _ = writeln!(io::stderr(), "{line}");
}

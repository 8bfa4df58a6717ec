//! Arguments in, text out. Exit codes: 0 done, 1 failed, 2 bad usage or settings. A
//! command that the sidecar runs gives its own.

mod check;
mod claim;
mod client;
mod commands;
mod connect;
mod copy;
mod daemons;
#[cfg(feature = "simulator")]
mod demo;
mod export;
mod family;
mod host;
pub mod import;
mod live;
mod neighbour;
mod processes;
mod run;
mod signals;
#[cfg(feature = "simulator")]
mod simulate;
mod starter;
mod status;
mod venue;
mod withhold;
mod witness;
mod wrap;

use std::error::Error;
use std::ffi::OsString;
use std::fmt::Display;
use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand, ValueHint};
use signal_hook::consts::SIGINT;

use self::client::SidecarClient;
use self::commands::{disconnect, placeholder, reload, shutdown, wait};
use self::venue::for_a_command;
use crate::config::{self, Config, Period, Source};
use crate::merchant::MerchantId;
use crate::telemetry::Stderr;

const DROP_IN: &str = "CLOVER_SIDECAR_PROXY_DROP_IN";

/// Completes Clover's OAuth once, keeps the tokens fresh, and adds them to an application's calls.
#[derive(Parser)]
#[command(version)]
struct Arguments {
    /// The YAML settings, if not in CLOVER_SIDECAR_CONFIG. Variables override it, and are enough by themselves.
    #[arg(long, short, global = true, value_name = "FILE", value_hint = ValueHint::FilePath)]
    config: Option<OsString>,
    /// A dotenv file. Real variables win, and the file's are not passed to a command that the sidecar runs.
    #[arg(long, global = true, value_name = "FILE", value_hint = ValueHint::FilePath)]
    env_file: Option<PathBuf>,
    /// Use drop-in mode, for an application that keeps its own OAuth code.
    #[arg(long, global = true)]
    drop_in: bool,
    #[command(subcommand)]
    role: Role,
}

// This program is also the two helpers of `run -- COMMAND`, which read no settings.
#[derive(Subcommand)]
enum Role {
    #[command(flatten)]
    Command(Command),
    #[command(hide = true)]
    Witness { command: i32 },
    #[command(hide = true)]
    Starter { program: OsString, arguments: Vec<OsString> },
}

#[derive(Subcommand)]
enum Command {
    /// Run the sidecar, alone or around an application.
    #[command(after_help = run::HELP)]
    Run(run::RunArguments),
    /// Run the sidecar against the built-in simulator, alone or around a command such as your tests.
    #[cfg(feature = "simulator")]
    Demo(Box<demo::DemoArguments>),
    /// Run the simulator alone, to test an application against it.
    #[cfg(feature = "simulator")]
    Simulate(Box<simulate::SimulateArguments>),
    /// Validate the settings and print them, with secrets hidden.
    Check {
        /// Also try DNS, TLS, the clock, and a read through the running sidecar.
        #[arg(long)]
        live: bool,
        /// The merchant to read, if there are several.
        #[arg(long, value_name = "ID", requires = "live")]
        merchant: Option<MerchantId>,
    },
    /// Print the link that connects a merchant, and wait.
    Connect {
        /// Skip Clover's choice of merchant.
        #[arg(long, value_name = "ID")]
        merchant: Option<MerchantId>,
    },
    /// Show the merchants, or one merchant with its failed calls.
    Status {
        /// Show this merchant's state, and why its last calls failed.
        #[arg(long, value_name = "ID")]
        merchant: Option<MerchantId>,
        /// Print JSON.
        #[arg(long)]
        json: bool,
    },
    /// Hand existing tokens to the sidecar.
    Import {
        /// CSV or JSON: merchant_id, with refresh_token or legacy_token. `-` is standard input.
        file: PathBuf,
        /// Recover tokens that have been spent, which cancels the newer token of whoever spent them.
        #[arg(long)]
        recover: bool,
    },
    /// Take grants out of the sidecar, which then stops refreshing them. This is no backup.
    Export(export::ExportArguments),
    /// Copy every record from the store in --config to another. Stop the sidecars first.
    Copy {
        /// The YAML settings that name the new store and its keys.
        #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
        to: PathBuf,
    },
    /// Say that this is now the live store, as after a restore or a major upgrade of Postgres.
    Claim,
    /// End this app's records in the store, for a staging copy or a lost key. Stop the sidecars first.
    Forget {
        /// Do it. Without this, the records are only listed.
        #[arg(long)]
        yes: bool,
    },
    /// Print a merchant's placeholder, which the application uses as its token in drop-in mode.
    Placeholder {
        /// The merchant's id.
        #[arg(value_name = "ID")]
        merchant: MerchantId,
        /// Replace it, so that the old one stops working.
        #[arg(long)]
        new: bool,
    },
    /// Forget a merchant's grant.
    Disconnect {
        /// The merchant's id.
        #[arg(value_name = "ID")]
        merchant: MerchantId,
        /// Also destroy a record that these settings cannot open, as after losing its sealing key.
        #[arg(long)]
        discard: bool,
    },
    /// Wait until the running sidecar is ready.
    Wait {
        /// Also wait until this merchant, or `any`, is connected.
        #[arg(long, value_name = "ID|any")]
        merchant: Option<MerchantId>,
        /// When to give up. With 0s it asks once, as a health check.
        #[arg(long, default_value = "60s")]
        timeout: Period,
    },
    /// Make the running sidecar read its settings again.
    Reload,
    /// Ask the running sidecar to finish its work and exit.
    Shutdown,
    /// Print a shell's completions.
    Completions { shell: clap_complete::Shell },
    /// Print the JSON Schema of the settings.
    Schema,
}

/// Why a command did not succeed.
#[derive(Debug, thiserror::Error)]
enum CliError {
    /// The arguments, the settings or an input file are wrong.
    #[error("{0}")]
    Usage(String),
    #[error("{0}")]
    Failed(#[from] Box<dyn Error>),
    /// The command that the sidecar ran has ended with this code, and has said why itself.
    #[error("the command ended with code {0}")]
    Exited(u8),
    /// Ctrl-C has ended the command that the sidecar ran.
    #[error("the command was interrupted")]
    Interrupted,
}

type CliResult<T = ()> = Result<T, CliError>;

/// Runs the command line of this process.
pub fn main() -> ExitCode {
    let Arguments { config, env_file, drop_in, role } = Arguments::parse();
    let outcome = match role {
        Role::Command(command) => Source::new(config.map(PathBuf::from), env_file.as_deref())
            .map_err(CliError::from)
            .and_then(|source| execute(command, source, drop_in)),
        Role::Witness { command } => witness::run(command).map_err(failed),
        Role::Starter { program, arguments } => starter::run(&program, &arguments),
    };
    // With nowhere to write, the exit code still tells.
    if let Err(error @ (CliError::Failed(_) | CliError::Usage(_))) = &outcome {
        let _ = Stderr.write_all(format!("error: {error}\n").as_bytes());
    }
    let _ = Stderr.flush();
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(CliError::Failed(_)) => ExitCode::from(1),
        Err(CliError::Usage(_)) => ExitCode::from(2),
        Err(CliError::Exited(code)) => ExitCode::from(code),
        Err(CliError::Interrupted) => {
            // A shell leaves its loop only if its child has died of the signal. Process 1 cannot.
            if std::process::id() != 1 {
                let _ = signal_hook::low_level::emulate_default_handler(SIGINT);
            }
            ExitCode::from((family::SIGNALLED + SIGINT) as u8)
        }
    }
}

fn execute(command: Command, mut source: Source, drop_in: bool) -> CliResult {
    if drop_in {
        source.variables.insert(DROP_IN.into(), true.to_string());
    }
    let sidecar = || SidecarClient::new(&source);
    match command {
        Command::Run(arguments) => run::run(source, arguments),
        #[cfg(feature = "simulator")]
        Command::Demo(arguments) => demo::demo(source, drop_in, *arguments),
        #[cfg(feature = "simulator")]
        Command::Simulate(arguments) => block_on(simulate::simulate(*arguments)),
        Command::Check { live: false, .. } => check::check(&source.settings()?),
        Command::Check { live: true, merchant } => block_on(live::check(source, merchant)),
        Command::Connect { merchant } => block_on(connect::connect(sidecar()?, merchant)),
        Command::Status { merchant, json } => status::status(source, merchant, json),
        Command::Import { file, recover } => import::import(source, &file, recover),
        Command::Disconnect { merchant, discard } => disconnect(source, merchant, discard),
        Command::Placeholder { merchant, new } => placeholder(source, merchant, new),
        Command::Wait { merchant, timeout } => block_on(wait(sidecar()?, merchant, timeout)),
        Command::Export(arguments) => export::export(source, &arguments),
        Command::Copy { to } => block_on(copy::copy(&for_a_command(source)?, to)),
        Command::Claim => block_on(claim::claim(&for_a_command(source)?)),
        Command::Forget { yes } => block_on(claim::forget(&for_a_command(source)?, yes)),
        Command::Reload => block_on(reload(sidecar()?)),
        Command::Shutdown => block_on(shutdown(sidecar()?)),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            let name = env!("CARGO_PKG_NAME");
            clap_complete::generate(shell, &mut Arguments::command(), name, &mut script);
            print_line(String::from_utf8_lossy(&script).trim_end())
        }
        Command::Schema => {
            print_line(format_args!("{:#}", schemars::schema_for!(Config).as_value()))
        }
    }
}

/// One thread is far more than Clover's limits can use, and the cheapest for each call.
fn block_on(work: impl Future<Output = CliResult>) -> CliResult {
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(failed)?;
    let outcome = runtime.block_on(work);
    // A name lookup that hangs, or a wait for input, must not hold up the exit.
    runtime.shutdown_background();
    outcome
}

/// Prints a line. A reader that has seen enough, such as `head`, is no failure.
fn print_line(line: impl Display) -> CliResult {
    match writeln!(std::io::stdout(), "{line}") {
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => Err(failed(error)),
        _ => Ok(()),
    }
}

fn failed(why: impl Display) -> CliError {
    CliError::Failed(why.to_string().into())
}

impl From<config::Error> for CliError {
    fn from(error: config::Error) -> Self {
        Self::Usage(error.to_string())
    }
}

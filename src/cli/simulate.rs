//! `simulate`: the simulator alone.

use std::path::PathBuf;

use super::{CliError, CliResult, failed, print_line};
use crate::simulator::{Options, Simulator};

#[derive(clap::Args)]
pub struct SimulateArguments {
    /// Where to write the certificate of the authority that signed the simulator's.
    #[arg(long, value_name = "FILE", requires = "tls")]
    ca_out: Option<PathBuf>,
    #[command(flatten)]
    options: Options,
}

pub async fn simulate(SimulateArguments { options, ca_out }: SimulateArguments) -> CliResult {
    let simulator = Simulator::start(options).await.map_err(failed)?;
    let mut variables = variables(&simulator);
    if let Some((file, pem)) = ca_out.zip(simulator.ca_pem()) {
        let written = std::fs::write(&file, pem).and_then(|()| std::path::absolute(&file));
        let file = written.map_err(|why| CliError::Usage(format!("{}: {why}", file.display())))?;
        variables.push(("CLOVER_CA_FILE", file.display().to_string()));
    }
    let lines = variables
        .iter()
        .map(|(name, value)| format!("export {name}='{}'\n", value.replace('\'', r"'\''")));
    print_line(format_args!(
        "# Point the sidecar at this simulator with:\n{}# Its first merchant is {}.",
        lines.collect::<String>(),
        simulator.merchant(0)
    ))?;
    std::future::pending().await
}

/// Returns the variables that point a sidecar at the simulator.
pub fn variables(simulator: &Simulator) -> Vec<(&'static str, String)> {
    vec![
        ("CLOVER_URLS_API", simulator.url()),
        ("CLOVER_URLS_AUTHORIZE", simulator.url()),
        ("CLOVER_URLS_ECOMMERCE", simulator.ecommerce_url()),
        ("CLOVER_URLS_TOKENIZATION", simulator.tokenization_url()),
        ("CLOVER_APP_ID", simulator.app_id().into()),
        ("CLOVER_APP_SECRET", simulator.app_secret().into()),
    ]
}

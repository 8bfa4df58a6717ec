//! `demo`: a sidecar and a simulator in one process, with a tour to follow or a command to run.

use std::ffi::OsString;
use std::time::Duration;

use futures_util::future::try_join_all;

use super::run::serve;
use super::signals::Signals;
use super::simulate::variables;
use super::starter::Starter;
use super::{CliError, CliResult, DROP_IN, block_on, failed, print_line, wrap};
use crate::admin::SocketUsers;
use crate::app::App;
use crate::clock::Clock;
use crate::config::{Listen, Period, Seed, Source};
use crate::custody::commands::Entry;
use crate::simulator::{Behaviour, Options, Simulator};
use crate::telemetry;

/// The demo's store is in memory, so it is ready at once.
const READY_TIMEOUT: Period = Period(Duration::from_secs(60));

// An application that forgets to page must fail its tests, so a day has more orders than a page holds.
#[derive(clap::Args)]
#[command(mut_arg("orders_yesterday", |flag| flag.default_value("150")))]
pub struct DemoArguments {
    /// How many merchants are connected at the start, up to 1000 [default: 1, or 0 in drop-in mode]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(..=1000))]
    merchants: Option<u16>,
    /// The app's Site URL, which a launch opens [default: any loopback URL]
    #[arg(long, value_name = "URL")]
    site_url: Option<String>,
    /// A command to run, on free ports. It gets CLOVER_SIDECAR_URL and CLOVER_SIMULATOR_URL.
    #[arg(trailing_var_arg = true, value_name = "COMMAND")]
    command: Vec<OsString>,
    #[command(flatten)]
    behaviour: Behaviour,
}

pub fn demo(mut source: Source, is_drop_in: bool, arguments: DemoArguments) -> CliResult {
    let DemoArguments { merchants, site_url, command, behaviour } = arguments;
    // Only where to listen and how to log: a real app's settings must not meet the simulator.
    let is_for_listeners =
        |name: &str| ["_LISTEN", "_SOCKET", "_PROXY_KEY"].iter().any(|end| name.ends_with(end));
    let is_kept =
        |it: &&String| it.contains("_LOG_") || (command.is_empty() && is_for_listeners(it));
    let with_value = |name: &String| Some((name.clone(), source.variable(name)?.to_owned()));
    source.variables = source.variables.keys().filter(is_kept).filter_map(with_value).collect();
    source.file = None;
    let config = source.config()?;
    let _telemetry =
        telemetry::init(config.log.level, config.log.format).map_err(CliError::Usage)?;
    let connected = merchants.map_or(usize::from(!is_drop_in), usize::from);
    let options = Options::ephemeral();
    let options =
        Options { merchants: connected.max(options.merchants), site_url, behaviour, ..options };
    block_on(async {
        let simulator =
            Simulator::start(options).await.map_err(|it| CliError::Usage(it.to_string()))?;
        let mut set = |name: &str, value: String| source.variables.insert(name.into(), value);
        for (name, value) in variables(&simulator) {
            set(name, value);
        }
        // With any other number, a default would hide a call that forgets to name its merchant.
        if connected == 1 {
            set("CLOVER_SIDECAR_MERCHANTS_DEFAULT", simulator.merchant(0));
        }
        if is_drop_in {
            set(DROP_IN, true.to_string());
            set("CLOVER_SIDECAR_PROXY_TAKE_OVER", "all".into());
        }
        if command.is_empty() {
            return give_tour(source, &simulator, connected).await;
        }
        for listener in ["PROXY", "CONNECT", "ADMIN"] {
            set(&format!("CLOVER_SIDECAR_{listener}_LISTEN"), "0".into());
        }
        let socket = config.admin_socket().map_err(failed)?;
        let socket = socket.with_file_name(format!("demo-{}.sock", std::process::id()));
        set("CLOVER_SIDECAR_ADMIN_SOCKET", socket.display().to_string());
        let prepare = async |app: &App, command: &mut Starter| {
            command.set("CLOVER_SIMULATOR_URL", simulator.url());
            command.set("CLOVER_APP_ID", simulator.app_id());
            if let Some(stand_in) = &app.core.services.settings.load().stand_in {
                command.set("CLOVER_APP_SECRET", stand_in.expose());
            }
            connect(app, &simulator, connected).await
        };
        let settings = source.settings()?;
        wrap::run_around(source, settings, &command, READY_TIMEOUT, prepare).await
    })
}

async fn give_tour(source: Source, simulator: &Simulator, connected: usize) -> CliResult {
    let (signals, settings) = (Signals::catch()?, source.settings()?);
    let is_drop_in = settings.policy.is_drop_in();
    let app = App::start(source, settings, Clock::system(), SocketUsers::OnlyOperators).await?;
    connect(&app, simulator, connected).await?;
    match is_drop_in {
        true => print_drop_in_tour(&app, simulator)?,
        false => print_tour(&app, &simulator.merchant(0), connected)?,
    }
    serve(&app, signals).await
}

/// Connects the simulator's first merchants, as an import would.
async fn connect(app: &App, simulator: &Simulator, count: usize) -> CliResult {
    let import = async |merchant: String| {
        let token = simulator.issue_pair(&merchant).refresh_token.parse().map_err(failed)?;
        let (merchant, seed) = (merchant.parse().map_err(failed)?, Seed::RefreshToken(token));
        let entry = Entry { merchant, seed, placeholder: None, legacy_token: None };
        app.core.custody.import(entry, false).await.map_err(failed)
    };
    try_join_all((0..count).map(|n| import(simulator.merchant(n)))).await.map(drop)
}

/// The command that reaches the proxy, and the start of its URLs.
fn curl(app: &App) -> (String, String) {
    match &app.addresses.proxy {
        Listen::Tcp(address) => ("curl".into(), format!("http://localhost:{}", address.port())),
        Listen::Unix(path) => {
            (format!("curl --unix-socket {}", path.display()), "http://localhost".into())
        }
    }
}

fn print_drop_in_tour(app: &App, simulator: &Simulator) -> CliResult {
    let (curl, base) = curl(app);
    let (clover, app_id, merchant) = (simulator.url(), simulator.app_id(), simulator.merchant(0));
    print_line(format_args!(
        r#"
The sidecar is running in drop-in mode against a simulated Clover. Play the app in another terminal.

1. The merchant approves the app at Clover, and the browser brings a code to the app's callback:

  code=$(curl -si '{clover}/oauth/v2/authorize?client_id={app_id}&redirect_uri=http://localhost/callback&approve=1' | sed -n 's/.*[?&]code=\([0-9a-f]*\).*/\1/p')

2. The app exchanges the code, as it always has. It needs no App Secret, and gets a placeholder:

  token=$({curl} -s {base}/oauth/v2/token -d "client_id={app_id}&code=$code" | sed 's/.*"access_token":"\([^"]*\)".*/\1/'); echo "$token"

3. It calls Clover with the placeholder, refreshes it, and disconnects. The last call then gets 401:

  {curl} -s {base}/v3/merchants/{merchant}/items -H "Authorization: Bearer $token"
  {curl} -s {base}/oauth/v2/refresh -d "client_id={app_id}&refresh_token=$token"
  {curl} -s {base}/_sidecar/v1/merchants/{merchant} -H "Authorization: Bearer $token" -X DELETE
  {curl} -s {base}/v3/merchants/{merchant}/items -H "Authorization: Bearer $token"

Press Ctrl-C to stop."#
    ))
}

fn print_tour(app: &App, merchant: &str, connected: usize) -> CliResult {
    let (curl, base) = curl(app);
    let (admin, link) = (app.addresses.admin.port(), app.core.services.urls.connect(None));
    let state = if connected == 0 { "is not connected yet" } else { "is connected" };
    print_line(format_args!(
        "\nThe sidecar is running against a simulated Clover, and merchant {merchant} {state}.\n\
         Try these in another terminal. None needs a token.\n\n  \
         {curl} {base}/_sidecar/v1/merchants\n  \
         {curl} {base}/v3/merchants/{merchant}/items\n  \
         {curl} -g '{base}/v3/merchants/{merchant}/orders?filter=total>=1000&limit=2'\n  \
         {curl} {base}/v3/merchants/{merchant}/items --json '{{\"name\": \"Lemon tart\", \"price\": 450}}'\n\n\
         Status page:               http://localhost:{admin}/\n\
         Connect another merchant:  {link}\n\n\
         Press Ctrl-C to stop."
    ))
}

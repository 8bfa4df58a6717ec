//! `simulate` and `demo`.

use std::path::PathBuf;

use http::{Request, Response, Uri, header};

use super::client::send;
use super::run::serve;
use super::signals::Signals;
use super::{CliError, CliResult, block_on, failed, print_line};
use crate::admin::SocketUsers;
use crate::app::App;
use crate::clock::Clock;
use crate::config::{Listen, Source};
use crate::simulator::{Options, Simulator};
use crate::telemetry;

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

pub fn demo(mut source: Source, is_drop_in: bool) -> CliResult {
    // Only where to listen and how to log: a real app's settings must not meet the simulator.
    let is_kept = |name: &str| {
        name.ends_with("_LISTEN")
            || name.ends_with("_SOCKET")
            || name.ends_with("_PROXY_KEY")
            || name.contains("_LOG_")
    };
    source.variables.retain(|name, _| is_kept(name));
    source.file = None;
    let log = source.config()?.log;
    let _telemetry = telemetry::init(log.level, log.format).map_err(CliError::Usage)?;
    block_on(async {
        let signals = Signals::catch()?;
        let simulator = Simulator::start(Options::ephemeral()).await.map_err(failed)?;
        source
            .variables
            .extend(variables(&simulator).into_iter().map(|(name, value)| (name.into(), value)));
        source.variables.insert("CLOVER_SIDECAR_MERCHANTS_DEFAULT".into(), simulator.merchant(0));
        if is_drop_in {
            source.variables.insert(super::DROP_IN.into(), true.to_string());
            source.variables.insert("CLOVER_SIDECAR_PROXY_TAKE_OVER".into(), "all".into());
        }
        let settings = source.settings()?;
        let app = App::start(source, settings, Clock::system(), SocketUsers::OnlyOperators).await?;
        if is_drop_in {
            print_drop_in_tour(&app, &simulator)?;
        } else {
            consent(&app).await?;
            print_tour(&app, &simulator.merchant(0))?;
        }
        serve(&app, signals).await
    })
}

fn variables(simulator: &Simulator) -> Vec<(&'static str, String)> {
    vec![
        ("CLOVER_URLS_API", simulator.url()),
        ("CLOVER_URLS_AUTHORIZE", simulator.url()),
        ("CLOVER_URLS_ECOMMERCE", simulator.ecommerce_url()),
        ("CLOVER_URLS_TOKENIZATION", simulator.tokenization_url()),
        ("CLOVER_APP_ID", simulator.app_id().into()),
        ("CLOVER_APP_SECRET", simulator.app_secret().into()),
    ]
}

/// Does what a merchant's browser would.
async fn consent(app: &App) -> CliResult {
    let header = |reply: &Response<String>, name| {
        let value = reply.headers().get(name).and_then(|value| value.to_str().ok());
        value
            .map(str::to_owned)
            .ok_or_else(|| failed(format!("the demo's consent ended in {}", reply.status())))
    };
    let begun = visit(app, &app.core.services.urls.connect(None), "").await?;
    let approved =
        visit(app, &format!("{}&approve=1", header(&begun, header::LOCATION)?), "").await?;
    let cookie = header(&begun, header::SET_COOKIE)?;
    let finished = visit(app, &header(&approved, header::LOCATION)?, &cookie).await?;
    header(&finished, header::SET_COOKIE).map(drop)
}

async fn visit(app: &App, url: &str, cookie: &str) -> CliResult<Response<String>> {
    let url: Uri = url.parse().map_err(failed)?;
    // The simulator goes by its address, and the sidecar by `localhost`.
    let address = url.authority().and_then(|authority| authority.as_str().parse().ok());
    let server = Listen::Tcp(address.unwrap_or(app.addresses.connect));
    let request = Request::get(url.path_and_query().map_or("/", |target| target.as_str()));
    let request = request
        .header(header::COOKIE, cookie)
        .header(header::USER_AGENT, crate::clover::USER_AGENT);
    send(&server, request, String::new()).await.map_err(failed)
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

fn print_tour(app: &App, merchant: &str) -> CliResult {
    let (curl, base) = curl(app);
    let (admin, link) = (app.addresses.admin.port(), app.core.services.urls.connect(None));
    print_line(format_args!(
        "\nThe sidecar is running against a simulated Clover, and merchant {merchant} is connected.\n\
         Try these in another terminal. None needs a token.\n\n  \
         {curl} {base}/v3/merchants/current/items\n  \
         {curl} -g '{base}/v3/merchants/current/orders?filter=total>=1000&limit=2'\n  \
         {curl} {base}/v3/merchants/current/items --json '{{\"name\": \"Lemon tart\", \"price\": 450}}'\n\n\
         Status page:               http://localhost:{admin}/\n\
         Connect another merchant:  {link}\n\n\
         Press Ctrl-C to stop."
    ))
}

//! A Postgres URL, in the dialects of libpq and of the common drivers.

use std::fmt;

use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use super::read::Setting;
use super::{Error, Source};

/// The parameters that the Postgres driver reads for itself.
const FOR_THE_DRIVER: [&str; 6] = [
    "application_name",
    "channel_binding",
    "dbname",
    "hostaddr",
    "sslnegotiation",
    "target_session_attrs",
];

/// libpq's variables about safety, each with its parameter. `StoreTls` reads the client's certificate.
const VARIABLES: [(&str, &str); 11] = [
    ("PGSSLMODE", "sslmode"),
    ("PGREQUIRESSL", "requiressl"),
    ("PGSSLROOTCERT", "sslrootcert"),
    ("PGSSLNEGOTIATION", "sslnegotiation"),
    ("PGSSLCERTMODE", "sslcertmode"),
    ("PGSSLCRL", "sslcrl"),
    ("PGSSLCRLDIR", "sslcrldir"),
    ("PGSSLMINPROTOCOLVERSION", "ssl_min_protocol_version"),
    ("PGCHANNELBINDING", "channel_binding"),
    ("PGREQUIREAUTH", "require_auth"),
    ("PGGSSENCMODE", "gssencmode"),
];

#[derive(Clone, Default, PartialEq)]
pub struct PostgresUrl {
    pub user: Option<String>,
    pub password: Option<Vec<u8>>,
    /// Each host with its port, as in a URL. They are tried in order.
    servers: Vec<String>,
    /// Still escaped.
    database: String,
    /// `options` and those of [`FOR_THE_DRIVER`], each as `name=value` and still escaped.
    driver_parameters: Vec<String>,
    pub ssl_mode: Option<SslMode>,
    /// `sslrootcert`, unless it says `system`.
    pub root_file: Option<String>,
    /// `schema=`: the one place where the table is looked for and made.
    pub schema: Option<String>,
    /// The schemas of `search_path=`, or of that setting within `options=`.
    pub search_path: Vec<String>,
}

/// libpq's `sslmode`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, strum::Display, strum::EnumString)]
#[strum(serialize_all = "kebab-case")]
pub enum SslMode {
    Disable,
    #[strum(to_string = "prefer", serialize = "allow")]
    Prefer,
    #[strum(to_string = "require", serialize = "no-verify")]
    Require,
    VerifyCa,
    VerifyFull,
}

impl PostgresUrl {
    /// `rest` is what follows `://`.
    pub(super) fn parse(rest: &str) -> Result<Self, String> {
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (login, place) = rest.rsplit_once('@').unwrap_or(("", rest));
        let (user, password) = login.split_once(':').unwrap_or((login, ""));
        let (authority, database) = place.split_once('/').unwrap_or((place, ""));
        let parameters = query.split('&').filter_map(|pair| match pair {
            // To the JDBC driver, the bare word means `ssl=true`.
            "ssl" => Some(("ssl", "true")),
            _ => pair.split_once('='),
        });
        let parameters: Vec<_> = [("user", user), ("password", password)]
            .into_iter()
            .chain(parameters)
            .filter(|(_, value)| !value.is_empty())
            .collect();
        let find = |wanted| Some(parameters.iter().rfind(|(name, _)| *name == wanted)?.1);
        let servers = servers(authority, find("host"), find("port"))?;
        let mut url = Self { servers, database: database.into(), ..Self::default() };
        for (name, value) in &parameters {
            url.set(name, value)?;
        }
        // To Node's and Java's drivers `ssl=true` means a verified server, unless another parameter
        // says how much to verify.
        let is_switched_on = find("ssl").map(bool::parse) == Some(Ok(true));
        if is_switched_on && url.ssl_mode < Some(SslMode::Require) {
            url.demand_tls(SslMode::VerifyFull);
        }
        #[cfg(feature = "postgres")]
        url.driver_configs()?;
        Ok(url)
    }

    fn set(&mut self, name: &str, escaped: &str) -> Result<(), String> {
        let value = percent_decode_str(escaped).decode_utf8_lossy();
        match (name, &*value) {
            ("user", user) => self.user = Some(user.into()),
            ("password", _) => self.password = Some(percent_decode_str(escaped).collect()),
            ("ssl", word) if bool::parse(word) == Ok(true) => {}
            ("ssl", word) if bool::parse(word) == Ok(false) => self.demand_tls(SslMode::Disable),
            ("sslmode" | "ssl", mode) => {
                let expected = "expected disable, allow, prefer, require, verify-ca or verify-full";
                self.demand_tls(mode.parse().map_err(|_| format!("{name}: {expected}"))?);
            }
            ("sslfactory", "org.postgresql.ssl.NonValidatingFactory") | ("requiressl", "1") => {
                self.demand_tls(SslMode::Require)
            }
            // Prisma's default, and ours.
            ("sslaccept", "accept_invalid_certs") => {}
            ("sslrootcert", "system") | ("sslaccept", "strict") => {
                self.demand_tls(SslMode::VerifyFull)
            }
            ("sslrootcert", file) => self.root_file = Some(file.into()),
            ("sslcert" | "sslkey" | "sslidentity", _) => {
                return Err(format!(
                    "{name}: use store.client_cert_file and store.client_key_file instead"
                ));
            }
            ("channelBinding", _) => self.set("channel_binding", escaped)?,
            ("schema" | "currentSchema", schema) => self.schema = Some(schema_name(name, schema)?),
            ("search_path", path) => self.search_path = search_path(&path.replace('+', " "))?,
            ("options", _) => {
                // A form encoder writes a space as `+`. Where one is written `%20`, a `+` is itself.
                let is_form_encoded = !escaped.contains("%20");
                let escaped = escaped.replace('+', if is_form_encoded { "%20" } else { "%2B" });
                if let Some(path) =
                    path_in_options(&percent_decode_str(&escaped).decode_utf8_lossy())
                {
                    self.search_path = search_path(&path).unwrap_or_default();
                }
                self.driver_parameters.push(format!("options={escaped}"));
            }
            ("target_session_attrs", "primary") => self.set(name, "read-write")?,
            _ if FOR_THE_DRIVER.contains(&name) => {
                self.driver_parameters.push(format!("{name}={escaped}"));
            }
            // Each of these asks for no more than the sidecar does anyway.
            ("host" | "port" | "sslcompression" | "sslsni", _)
            | ("gssencmode" | "gssEncMode", "disable" | "prefer")
            | ("requiressl", "0")
            | ("sslcertmode", "allow")
            | ("ssl_min_protocol_version", "TLSv1" | "TLSv1.1" | "TLSv1.2")
            | ("rejectUnauthorized" | "ssl[rejectUnauthorized]", "false") => {}
            _ if is_about_place_or_safety(name) => {
                return Err(format!(
                    "the sidecar cannot honour {name}; correct it or leave it out. To be sure of the \
                     server, use sslmode=verify-full or channel_binding=require"
                ));
            }
            // Any other is an ORM's own, such as the size of its pool.
            _ => {}
        }
        Ok(())
    }

    /// Fills in from libpq's variables what the URL leaves open about TLS and the login, as `psql`
    /// does. An authority in the settings also settles the mode, which no variable may then weaken.
    pub(super) fn with_variables(&self, source: &Source, has_ca_file: bool) -> Result<Self, Error> {
        let (mut url, has_roots) = (self.clone(), has_ca_file || self.root_file.is_some());
        for (variable, name) in VARIABLES {
            let is_settled = match name {
                "sslmode" | "requiressl" => has_roots || self.ssl_mode.is_some(),
                // The word `system` chooses a mode too.
                "sslrootcert" if source.variable(variable) == Some("system") => {
                    has_roots || self.ssl_mode.is_some()
                }
                "sslrootcert" => has_roots,
                _ => self.driver_parameters.iter().any(|given| given.starts_with(name)),
            };
            if let Some(value) = source.variable(variable).filter(|_| !is_settled) {
                let escaped = utf8_percent_encode(value, NON_ALPHANUMERIC).to_string();
                url.set(name, &escaped).map_err(|why| Error(format!("{variable}: {why}")))?;
            }
        }
        Ok(url)
    }

    /// Where two parameters disagree, the stricter holds.
    fn demand_tls(&mut self, mode: SslMode) {
        if self.ssl_mode < Some(mode) {
            self.ssl_mode = Some(mode);
        }
    }

    /// One for each server. They have no login and no `sslmode`.
    #[cfg(feature = "postgres")]
    pub fn driver_configs(&self) -> Result<Vec<tokio_postgres::Config>, String> {
        let Self { database, driver_parameters, .. } = self;
        let config = |server| {
            let url = format!("postgresql://{server}/{database}?{}", driver_parameters.join("&"));
            url.parse().map_err(|error| crate::util::error_chain(&error))
        };
        self.servers.iter().map(config).collect()
    }
}

/// Whether a parameter seems to say where the data goes, or how safely. Only a plain word counts,
/// because it is repeated in an error.
fn is_about_place_or_safety(name: &str) -> bool {
    const PARTS: [&str; 15] = [
        "ssl", "tls", "cert", "auth", "gss", "krb", "peer", "encrypt", "binding", "service",
        "pass", "schema", "search", "sock", "database",
    ];
    let is_word = name.chars().all(|c| c.is_ascii_alphanumeric() || "_-.[]".contains(c));
    let name = name.to_lowercase();
    let has_part = name == "db" || PARTS.iter().any(|part| name.contains(part));
    is_word && has_part && !name.contains("timeout")
}

fn schema_name(parameter: &str, name: &str) -> Result<String, String> {
    match name.chars().all(|c| c.is_alphanumeric() || "_-".contains(c)) {
        true => Ok(name.into()),
        false => Err(format!("{parameter}: expected one schema's name")),
    }
}

/// As in SQL, a name that is not in quotes is taken in lower case. `$user` is left to the server.
fn search_path(list: &str) -> Result<Vec<String>, String> {
    let unquoted = |name: &str| match name.strip_prefix('"').and_then(|it| it.strip_suffix('"')) {
        Some(exact) => exact.to_owned(),
        None => name.to_lowercase(),
    };
    let names = list.split(',').map(str::trim).map(unquoted);
    let names = names.filter(|name| !matches!(name.as_str(), "" | "$user"));
    names.map(|name| schema_name("search_path", &name)).collect()
}

/// Finds `search_path` among the server's switches, in which a backslash protects a space.
fn path_in_options(options: &str) -> Option<String> {
    let options = options.replace("\\ ", "");
    options.split(' ').rev().find_map(|switch| {
        let setting = switch.strip_prefix("-c").or(switch.strip_prefix("--")).unwrap_or(switch);
        setting.strip_prefix("search_path=").map(String::from)
    })
}

/// As in libpq, the parameters `host` and `port` each replace that part of the authority.
fn servers(
    authority: &str,
    hosts: Option<&str>,
    ports: Option<&str>,
) -> Result<Vec<String>, String> {
    let (own_hosts, own_ports): (Vec<_>, Vec<_>) = authority
        .split(',')
        .map(|server| match server.rsplit_once(':') {
            Some((host, port)) if !port.ends_with(']') => (host.to_owned(), port),
            _ => (server.to_owned(), ""),
        })
        .unzip();
    let as_in_authority = |host: &str| match host.parse::<std::net::Ipv6Addr>() {
        Ok(address) => format!("[{address}]"),
        Err(_) => host.replace('/', "%2F").replace(':', "%3A"),
    };
    let hosts = hosts.map_or(own_hosts, |hosts| hosts.split(',').map(as_in_authority).collect());
    let ports = ports.map_or(own_ports, |ports| ports.split(',').collect());
    if hosts.iter().any(String::is_empty) {
        return Err("expected a host, as in postgres://USER@HOST/DATABASE".into());
    }
    if ports.len() != 1 && ports.len() != hosts.len() {
        return Err("expected one port, or one for each host".into());
    }
    let join = |(host, port): (String, &&str)| match port.is_empty() {
        true => host,
        false => format!("{host}:{port}"),
    };
    Ok(hosts.into_iter().zip(ports.iter().cycle()).map(join).collect())
}

impl fmt::Display for PostgresUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let user = self.user.as_deref().unwrap_or_default().replace('@', "%40");
        let login = match (&self.user, &self.password) {
            (_, Some(_)) => format!("{user}:hidden@"),
            (Some(_), None) => format!("{user}@"),
            (None, None) => String::new(),
        };
        let mut parameters = self.driver_parameters.clone();
        parameters.extend(self.ssl_mode.map(|mode| format!("sslmode={mode}")));
        parameters.extend(self.root_file.as_ref().map(|file| format!("sslrootcert={file}")));
        parameters.extend(self.schema.as_ref().map(|schema| format!("schema={schema}")));
        if !self.search_path.is_empty() {
            parameters.push(format!("search_path={}", self.search_path.join(",")));
        }
        let mark = if parameters.is_empty() { "" } else { "?" };
        let (servers, parameters) = (self.servers.join(","), parameters.join("&"));
        write!(f, "postgres://{login}{servers}/{}{mark}{parameters}", self.database)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with(query: &str) -> Result<PostgresUrl, String> {
        PostgresUrl::parse(&format!("localhost/shop?{query}"))
    }

    #[test]
    fn each_drivers_word_for_tls_means_what_it_does_to_that_driver() {
        for (query, mode) in [
            ("ssl=verify-full", SslMode::VerifyFull),
            ("ssl=true", SslMode::VerifyFull),
            ("ssl=True", SslMode::VerifyFull),
            ("ssl=1&sslmode=prefer", SslMode::VerifyFull),
            ("ssl", SslMode::VerifyFull),
            ("ssl=true&sslmode=require", SslMode::Require),
            ("ssl=true&sslfactory=org.postgresql.ssl.NonValidatingFactory", SslMode::Require),
            ("ssl=no-verify", SslMode::Require),
            ("ssl=require", SslMode::Require),
            ("ssl=prefer", SslMode::Prefer),
            ("ssl=disable", SslMode::Disable),
            ("ssl=false", SslMode::Disable),
        ] {
            assert_eq!(with(query).unwrap().ssl_mode, Some(mode), "{query}");
        }
        assert!(with("ssl=verify").is_err_and(|error| error.starts_with("ssl: expected")));
    }

    #[test]
    fn a_parameter_about_place_or_safety_is_honoured_or_refused() {
        for parameter in [
            "require_auth=scram-sha-256",
            "sslcrl=revoked.pem",
            "ssl_min_protocol_version=TLSv1.3",
            "gssencmode=require",
            "requirepeer=postgres",
            "service=shop",
            "searchPath=shop",
            "unix_sock=/run/postgresql",
        ] {
            let name = parameter.split('=').next().unwrap();
            assert!(with(parameter).is_err_and(|error| error.contains(name)), "{parameter}");
        }
        let harmless = "connection_limit=1&socket_timeout=5&gssencmode=disable&pgbouncer=true";
        assert!(with(harmless).unwrap() == with("").unwrap());
        assert_eq!(
            with("channelBinding=require").unwrap().driver_parameters,
            ["channel_binding=require"]
        );
    }

    #[test]
    fn a_search_path_is_read_from_its_parameter_or_from_the_options() {
        for query in [
            "search_path=Shop,%22Two%22",
            "search_path=%22$user%22,+shop,+%22Two%22",
            "options=-c+search_path%3Dshop,%22Two%22+-c+work_mem%3D1MB",
            "options=-csearch_path%3Dshop,%5C%20%22Two%22",
            "options=--search_path=shop,%22Two%22",
        ] {
            assert_eq!(with(query).unwrap().search_path, ["shop", "Two"], "{query}");
        }
        let options = |query| with(query).unwrap().driver_parameters;
        assert_eq!(options("options=-c+timezone%3DUTC"), ["options=-c%20timezone%3DUTC"]);
        assert_eq!(options("options=-c%20timezone=UTC+1"), ["options=-c%20timezone=UTC%2B1"]);
    }
}

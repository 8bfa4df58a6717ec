//! The environment's variables: the two names of some, and the usual mistakes in names and values.

use std::collections::BTreeSet;
use std::path::Path;

use serde_json::{Value, json};

use super::{Config, Error, Problems, Source};
use crate::text::FROM_CODE_PAGE;

/// Starts the name of every variable that is the sidecar's alone.
pub const OURS: &str = "CLOVER_SIDECAR_";
/// Starts the shorter names of the `clover` section, which an application may use too.
const SHARED: &str = "CLOVER_";
/// The variables that are no setting of the config file, without [`OURS`].
const OTHERS: [&str; 8] = [
    "APP_SECRET",
    "PROXY_KEY",
    "STORE_KEY",
    "STORE_PASSWORD",
    "CONFIG",
    "URL",
    "PID",
    "LAUNCHER_PID",
];
/// The two variables for one shop. Many applications have their own, without `SIDECAR_`.
const ONE_SHOP: [&str; 2] = ["MERCHANT_ID", "API_TOKEN"];
/// The settings that narrow what the sidecar does, so that nothing shows when one is not in force.
const GUARDS: [&str; 3] = ["PROXY_READ_ONLY", "PROXY_ALLOW", "MERCHANTS_ALLOW"];
const QUOTES: [char; 7] = ['"', '\'', '`', '“', '”', '‘', '’'];
/// How alike, by Jaro-Winkler, a name must be to be suggested.
const ALIKE: f64 = 0.88;

impl Source {
    /// Returns the name under which a setting is given, and its value. `CLOVER_SIDECAR_X` wins over
    /// `CLOVER_X`.
    pub(super) fn setting(&self, name: &str) -> Result<Option<(String, &str)>, Error> {
        let mut names = own_form(name).into_iter().chain([name.into()]);
        let given = names.find_map(|name| self.variable(&name).map(|value| (name, value)));
        given.map(|given| self.check_reference(&given.0).map(|()| given)).transpose()
    }

    /// Refuses each variable that has the sidecar's prefix and is no setting. One that lacks part of the
    /// prefix may be the application's, so it only gets a warning, unless it looks like a guard.
    pub(super) fn check_names(&self, problems: &mut Problems) {
        let (known, shared) = known_names();
        let names: BTreeSet<_> =
            self.variables.keys().filter(|it| self.variable(it).is_some()).collect();
        for name in names {
            let upper = name.to_uppercase().replace(['-', '.'], "_");
            let Some(rest) =
                [OURS, SHARED, "SIDECAR_"].iter().find_map(|it| upper.strip_prefix(it))
            else {
                continue;
            };
            let is_read = |prefix, names: &[String]| {
                name.strip_prefix(prefix).is_some_and(|rest| names.iter().any(|it| it == rest))
            };
            let is_plain = upper.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
            if is_read(OURS, &known) || is_read(SHARED, &shared) || self.is_link(name) {
                continue;
            }
            let is_ours = upper.starts_with(OURS);
            match meant_by(rest, &known, is_ours) {
                // Such a name may be a whole line of an env file, with its secret.
                _ if is_ours && !is_plain => problems
                    .add(format!("a variable that starts with {OURS} has punctuation in its name")),
                Some(meant) if !is_ours && ONE_SHOP.contains(&meant.as_str()) => {}
                Some(meant) if is_ours || self.variable(&format!("{OURS}{meant}")).is_none() => {
                    let problem = format!("{name} is no setting; did you mean {OURS}{meant}?");
                    match is_ours || GUARDS.contains(&meant.as_str()) {
                        true => problems.add(problem),
                        false => problems.warnings.push(problem),
                    }
                }
                None if is_ours => {
                    problems.add(format!("{name} is no setting; unset or rename it"))
                }
                _ => {}
            }
        }
    }

    /// Whether this is one of the variables that Kubernetes and Docker set for a nearby service.
    fn is_link(&self, name: &str) -> bool {
        let has_port_number = |(_, rest): (_, &str)| rest.starts_with(|c: char| c.is_ascii_digit());
        let is_docker_name =
            name.ends_with("_NAME") && self.variable(name).is_some_and(|it| it.starts_with('/'));
        is_docker_name
            || name.contains("_ENV_")
            || name.ends_with("_SERVICE_HOST")
            || name.contains("_SERVICE_PORT")
            || name.split_once("_PORT_").is_some_and(has_port_number)
            || (name.ends_with("_PORT") && self.variable(name).is_some_and(|it| it.contains("://")))
    }

    /// Returns the text of a setting that is no secret, with its variable's name.
    pub(super) fn plain_setting(&self, name: &str) -> Result<Option<(String, String)>, Error> {
        let Some((name, text)) = self.setting(name)? else { return Ok(None) };
        let mut text = text.to_owned();
        if names_port(&name, &text) {
            let unset = || Error(format!("{name}: the variable PORT is not set"));
            let port = self.variable("PORT").ok_or_else(unset)?;
            text = text.replace("${PORT}", port).replace("$PORT", port);
        }
        let path = Path::new(&text);
        match residue(&text) {
            // An absolute path that is in use is where it was meant to be, however odd its name.
            Some(_) if path.is_absolute() && path.exists() => {}
            Some(what) if name.ends_with("_STORE_PATH") && path.is_dir() => {
                let place = std::path::absolute(path).unwrap_or_else(|_| path.into());
                return Err(Error(format!(
                    "{name}: {what}. An earlier run kept its grants in {}, so move that directory's \
                     files to the one that you meant",
                    place.display()
                )));
            }
            Some(what) => return Err(Error(format!("{name}: {what}"))),
            None => {}
        }
        Ok(Some((name, text)))
    }

    /// Returns the listener's variable that takes its port from `$PORT`, if there is one.
    pub fn listener_on_platform_port(&self) -> Option<String> {
        self.variables
            .iter()
            .find(|(name, text)| names_port(name, text.trim()))
            .map(|it| it.0.clone())
    }
}

/// Returns the name that wins over `name`, if that is one which an application may share.
pub(super) fn own_form(name: &str) -> Option<String> {
    name.strip_prefix(SHARED)
        .filter(|_| !name.starts_with(OURS))
        .map(|rest| format!("{OURS}{rest}"))
}

/// Some platforms assign a port in this way, and the image has no shell to expand it.
fn names_port(name: &str, text: &str) -> bool {
    name.starts_with(OURS)
        && name.ends_with("_LISTEN")
        && (text.ends_with("$PORT") || text.ends_with("${PORT}"))
}

/// Says what a shell would have removed from this value, and an env file has left in it.
fn residue(text: &str) -> Option<&'static str> {
    // A URL's password may hold any character.
    let tail = text.rsplit('@').next().unwrap_or(text);
    if text.starts_with(QUOTES) || text.ends_with(QUOTES) {
        Some("the value has quotes around it, which some env files keep; remove them")
    } else if tail.contains(" #") || tail.contains("\t#") {
        Some("the value ends in a comment, which some env files keep; give it a line of its own")
    } else if text.starts_with(['$', '~']) || tail.contains("${") {
        Some(
            "the value has a `$` or `~` that nothing has expanded; write it out, or make all of it $NAME",
        )
    } else if text.starts_with('=')
        || [";", "\\r", "\\n", "\\"].iter().any(|end| text.ends_with(end))
    {
        Some("the value starts with `=`, or ends in `;` or a backslash escape; remove that")
    } else if text.contains(FROM_CODE_PAGE) {
        Some("the value is neither UTF-8 nor UTF-16; save the file as UTF-8")
    } else if text.starts_with('<') && text.ends_with('>') {
        Some(super::secrets::NOT_FILLED_IN)
    } else {
        None
    }
}

/// Returns every name that is read after [`OURS`], and those that are also read after [`SHARED`].
fn known_names() -> (Vec<String>, Vec<String>) {
    fn leaves(name: String, value: &Value) -> Vec<String> {
        let Value::Object(section) = value else { return vec![name[1..].to_uppercase()] };
        section.iter().flat_map(|(key, value)| leaves(format!("{name}_{key}"), value)).collect()
    }
    let mut config = json!(Config::default());
    let clover = config.as_object_mut().and_then(|all| all.remove("clover")).unwrap_or_default();
    let shared = [leaves(String::new(), &clover), vec![OTHERS[0].into()]].concat();
    let others = OTHERS[1..].iter().chain(&ONE_SHOP).map(|name| name.to_string()).collect();
    ([shared.clone(), leaves(String::new(), &config), others].concat(), shared)
}

/// Returns the known name that `given` was meant to be. Unless the variable `is_ours` for certain, it may
/// be the application's, so only a missing prefix or section counts.
fn meant_by<'a>(given: &str, known: &'a [String], is_ours: bool) -> Option<&'a String> {
    let is_telling = |name: &str| is_ours || name.contains('_');
    let squeezed = |name: &str| name.replace('_', "");
    let lacks_section = |name: &&String| {
        name.split_once('_')
            .is_some_and(|(_, key)| squeezed(key) == squeezed(given) && is_telling(key))
    };
    let exact = known.iter().find(|name| squeezed(name) == squeezed(given) && is_telling(name));
    let alike = || {
        let likeness = known.iter().map(|name| (strsim::jaro_winkler(name, given), name));
        let nearest = likeness.max_by(|a, b| a.0.total_cmp(&b.0))?;
        (is_ours && nearest.0 >= ALIKE).then_some(nearest.1)
    };
    let mut in_a_section = known.iter().filter(lacks_section);
    exact.or(in_a_section.next().filter(|_| in_a_section.next().is_none())).or_else(alike)
}

//! Settings: a YAML file, variables that override it, and the secret files that both name.
//!
//! [`Config`] is what the user wrote; [`Settings`] is that, checked, with the secrets read. No
//! error from here repeats a value, because a secret may have been pasted in the wrong place.

mod allow;
mod certificates;
mod checks;
mod connect_urls;
pub mod egress;
mod env_file;
mod json_schema;
mod lease;
mod origin;
mod policy;
mod postgres_url;
mod problems;
mod read;
mod redis_url;
mod reference;
mod schema;
mod secrets;
mod settings;
mod socket;
mod store_name;
mod store_url;
mod take_over;
mod values;
mod variables;
mod yaml;

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arc_swap::ArcSwap;

pub use self::allow::AllowRule;
pub use self::connect_urls::ConnectUrls;
pub use self::egress::EgressProxy;
pub use self::lease::LeaseTime;
pub use self::origin::Origin;
#[cfg(test)]
pub use self::policy::Mode;
pub use self::policy::{Durability, Policy};
#[cfg(feature = "postgres")]
pub use self::postgres_url::PostgresUrl;
pub use self::problems::Error;
use self::problems::Problems;
use self::read::{Paths, Setting};
#[cfg(feature = "redis")]
pub use self::redis_url::RedisUrl;
pub use self::schema::Config;
pub use self::secrets::operator_proof;
pub use self::settings::{Hosts, Seed, Settings, StaticTokens};
pub use self::store_name::StoreName;
pub use self::store_url::StoreUrl;
pub use self::take_over::TakeOver;
pub use self::values::{Flow, Level, Listen, LogFormat, Period, StoreKind};
#[cfg(any(feature = "postgres", feature = "redis"))]
pub use self::{certificates::StoreTls, postgres_url::SslMode};

/// Room for 10,000 seeds.
const MAX_FILE: usize = 2 * 1024 * 1024;

/// The settings in force, which a reload replaces.
pub type SharedSettings = Arc<ArcSwap<Settings>>;

/// Where settings come from.
#[derive(Clone, Default)]
pub struct Source {
    pub file: Option<PathBuf>,
    pub variables: HashMap<String, String>,
}

impl Source {
    /// Returns this process's variables above those of `env_file`, with `file` or else the one that they name.
    pub fn new(file: Option<PathBuf>, env_file: Option<&Path>) -> Result<Self, Error> {
        // An env file may leave its byte-order mark, or a space before `=`, in a name.
        let is_padding = |c: char| c.is_whitespace() || c == '\u{feff}';
        let variables = std::env::vars_os().map(|(name, value)| {
            (name.to_string_lossy().trim_matches(is_padding).into(), value.to_string_lossy().into())
        });
        let mut source = Self { file, variables: variables.collect() };
        for (name, value) in env_file.map(env_file::variables_in).transpose()?.unwrap_or_default() {
            if source.variable(&name).is_none() {
                source.variables.insert(name, value);
            }
        }
        if source.file.is_none() {
            source.file = source.setting("CLOVER_SIDECAR_CONFIG")?.map(|(_, file)| file.into());
        }
        source.file.take_if(|file| file.as_os_str().is_empty());
        Ok(source)
    }

    /// Reads the file and the variables, and no secret.
    pub fn config(&self) -> Result<Config, Error> {
        let (config, problems) = self.read()?;
        problems.finish().map(|_| config)
    }

    pub fn settings(&self) -> Result<Settings, Error> {
        let (config, problems) = self.read()?;
        Settings::resolve(config, self, problems).map_err(|why| {
            match env_file::advice(&self.variables) {
                Some(advice) => Error(format!("{why}\n{advice}")),
                None => why,
            }
        })
    }

    /// Fails only if the file cannot be read, since nothing can be said of the settings without it.
    fn read(&self) -> Result<(Config, Problems), Error> {
        let mut problems = Problems::default();
        let in_file = self.file.as_deref().map(read_file).transpose();
        let is_read = in_file.is_ok();
        let mut config = problems.take(in_file).unwrap_or_default();
        let is_path_relative = config.store.path.as_ref().is_some_and(|path| path.is_relative());
        let directory = self.file.as_deref().and_then(Path::parent).unwrap_or(Path::new(""));
        config.visit_paths(Paths::All, &mut |path| *path = directory.join(&path));
        config.apply_variables("CLOVER_SIDECAR", self, &mut problems);
        self.check_store_path(&config, is_path_relative, &mut problems);
        self.check_names(&mut problems);
        if is_read { Ok((config, problems)) } else { Err(problems.into_error()) }
    }

    /// A relative path leads to a new and empty store whenever a release has a directory of its own.
    /// In the file it at least does not depend on the working directory, so there it is refused only
    /// in production, and only if it leads nowhere.
    fn check_store_path(
        &self,
        config: &Config,
        is_relative_in_file: bool,
        problems: &mut Problems,
    ) {
        const VARIABLE: &str = "CLOVER_SIDECAR_STORE_PATH";
        let Some(path) = config.store.directory() else { return };
        let is_lost = is_relative_in_file && config.clover.is_production() && !path.exists();
        let (name, is_refused) = match self.variable(VARIABLE) {
            Some(_) => (VARIABLE, path.is_relative()),
            None => ("store.path", is_lost),
        };
        let whole = std::path::absolute(path).unwrap_or_else(|_| path.into());
        problems.require(
            !is_refused,
            format!(
                "{name} is relative, so a release in another directory would find no grants; give \
                 an absolute path, which from here is {}",
                whole.display()
            ),
        );
    }

    /// Returns the source of a second config, beside this one. The variables may describe this one's
    /// store, so wherever `file` has a `store` setting, it wins over them.
    pub fn for_another_store(&self, file: PathBuf) -> Result<Self, Error> {
        let alone = Self { file: Some(file), variables: HashMap::new() };
        let store = alone.config()?.store;
        let mut variables = self.variables.clone();
        if store.kind.is_none() && store.places().next().is_some() {
            for key in ["kind", "url", "path", "secret_name"] {
                variables.remove(&read::variable_name("CLOVER_SIDECAR_STORE", key));
            }
        }
        let [given, default] = [store, Default::default()].map(|store| serde_json::json!(store));
        for (key, _) in given.as_object().into_iter().flatten().filter(|it| default[it.0] != *it.1)
        {
            let name = read::variable_name("CLOVER_SIDECAR_STORE", key);
            variables.remove(&name);
            variables.remove(name.trim_end_matches("_FILE"));
        }
        Ok(Self { variables, ..alone })
    }
}

fn read_file(file: &Path) -> Result<Config, Error> {
    let text = secrets::read(file, MAX_FILE)?;
    yaml::parse(&text).map_err(|why| Error(format!("{}: {why}", file.display())))
}

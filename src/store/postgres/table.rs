//! Finds the table, and makes it if there is none.
//!
//! Migration tools drop a table that they do not know from the schemas that they manage. So a new table
//! gets a schema of its own, while one that exists stays where it is.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use tokio::sync::Mutex;
use tokio::time::Instant;
use tokio_postgres::Row;
use tokio_postgres::error::SqlState;
use tokio_postgres::types::Type;

use super::failure::{Failure, column, first};
use super::pool::{Parameter, Pool};
use crate::config::PostgresUrl;
use crate::store::tenant::Tenant;

const NAME: &str = "clover_sidecar_grants";
const OWN_SCHEMA: &str = "clover_sidecar";
const CREATE: &str = include_str!("table.sql");
const SHARE: &str = include_str!("share.sql");
/// How long a table that has vanished is given to come back, as it does in a restore.
const COMEBACK: Duration = Duration::from_secs(10);

pub struct Table {
    pool: Arc<Pool>,
    pub tenant: Tenant,
    /// The URL's `schema=`.
    only_schema: Option<String>,
    search_path: Vec<String>,
    place: Mutex<Place>,
    /// Says how to merge the tables, if two have this app's grants.
    split: OnceLock<String>,
}

enum Place {
    Unknown,
    In(String),
    GoneFrom(String, Instant),
}

/// A table that has our name.
struct Candidate {
    schema: String,
    is_writable: bool,
    /// Whether it is this role's, and [`SHARE`] has never run on it.
    needs_sharing: bool,
    /// Whether its schema is `public` or has other tables, so that a migration tool may manage it.
    is_exposed: bool,
}

impl Table {
    pub fn new(pool: Arc<Pool>, tenant: Tenant, url: &PostgresUrl) -> Self {
        let (only_schema, search_path) = match url.schema.as_deref() {
            // Prisma writes this in every URL, so it is no choice. A table that is there is still found.
            Some("public") => (None, vec!["public".into()]),
            _ => (url.schema.clone(), url.search_path.clone()),
        };
        let (place, split) = (Place::Unknown.into(), OnceLock::new());
        Self { pool, tenant, only_schema, search_path, place, split }
    }

    /// Fails if another table has this app's grants too, which would seem lost. Reading goes on, for `copy`.
    pub async fn check_is_only(&self) -> Result<(), Failure> {
        self.schema().await?;
        self.split.get().cloned().map_or(Ok(()), |advice| Err(advice.into()))
    }

    /// Runs a statement in which `$table` stands for the table. `$1` is the tenant's name, `$2` is the table's, and
    /// `parameters` follow.
    pub async fn query(&self, sql: &str, parameters: &[Parameter]) -> Result<Vec<Row>, Failure> {
        let schema = self.schema().await?;
        match self.query_in(&schema, sql, parameters).await {
            Err(failure)
                if failure.is(&SqlState::UNDEFINED_TABLE)
                    || failure.is(&SqlState::INVALID_SCHEMA_NAME) =>
            {
                self.note_gone(schema).await;
                self.query_in(&self.schema().await?, sql, parameters).await
            }
            result => result,
        }
    }

    /// Runs a statement that returns a row if it writes one, and says whether it did.
    pub async fn try_write(&self, sql: &str, parameters: &[Parameter]) -> Result<bool, Failure> {
        match self.query(sql, parameters).await {
            // This is how a lost race ends where the default isolation is stricter.
            Err(failure) if failure.is(&SqlState::T_R_SERIALIZATION_FAILURE) => Ok(false),
            Err(refusal) if refusal.is(&SqlState::INSUFFICIENT_PRIVILEGE) => {
                let rows = self.pool.query("SELECT quote_ident(current_user)", &[]).await?;
                let (role, table): (&str, _) =
                    (column(first(&rows)?, 0)?, name_in(&self.schema().await?));
                Err(format!("{refusal}; as the table's owner, run: GRANT INSERT, UPDATE ON {table} TO {role};").into())
            }
            written => Ok(!written?.is_empty()),
        }
    }

    /// Says what to do about a table that has no primary key.
    pub async fn advice_on_key(&self) -> Result<String, Failure> {
        let table = name_in(&self.schema().await?);
        Ok(format!(
            "{table} has no primary key; unless a restore is under way, run: DELETE FROM {table} a \
             USING {table} b WHERE (a.app, a.merchant) = (b.app, b.merchant) AND (a.written_by, a.ctid) \
             < (b.written_by, b.ctid); ALTER TABLE {table} ADD PRIMARY KEY (app, merchant);"
        ))
    }

    async fn query_in(
        &self,
        schema: &str,
        sql: &str,
        parameters: &[Parameter],
    ) -> Result<Vec<Row>, Failure> {
        let table = Arc::new(name_in(schema));
        let tenant = Arc::new(self.tenant.name().to_owned());
        let common: [Parameter; 2] = [(tenant, Type::TEXT), (table.clone(), Type::TEXT)];
        self.pool.query(&sql.replace("$table", &table), &[&common, parameters].concat()).await
    }

    async fn note_gone(&self, schema: String) {
        let mut place = self.place.lock().await;
        if matches!(&*place, Place::In(present) if *present == schema) {
            *place = Place::GoneFrom(schema, Instant::now());
        }
    }

    async fn schema(&self) -> Result<String, Failure> {
        let mut place = self.place.lock().await;
        let former = match &*place {
            Place::In(schema) => return Ok(schema.clone()),
            Place::GoneFrom(schema, since) => Some((schema.as_str(), *since)),
            Place::Unknown => None,
        };
        // Boxed, so that this rare and large future is no part of every query's.
        let schema = Box::pin(self.find_or_make(former)).await?;
        *place = Place::In(schema.clone());
        Ok(schema)
    }

    async fn find_or_make(&self, former: Option<(&str, Instant)>) -> Result<String, Failure> {
        let former_schema = former.map(|(schema, _)| schema);
        let mut found = self.find(former_schema).await?;
        let url_names_schema = self.only_schema.is_some() || !self.search_path.is_empty();
        if found.is_none() && former.is_none() && !url_names_schema {
            found = self.find_stray().await?;
        }
        if found.is_none() {
            // A restore that finds the table made again ends with duplicates, or without the key.
            if former.is_some_and(|(_, since)| since.elapsed() < COMEBACK) {
                return Err(
                    format!("the table has vanished; it is made again after {COMEBACK:?}").into()
                );
            }
            if self.is_restore_running().await? {
                return Err("the table is missing; it is made once pg_restore ends".into());
            }
            let made = self.make(former_schema).await;
            // Another replica may have won the race to make it.
            found = self.find(former_schema).await?;
            if found.is_none() {
                made.map_err(|it| it.after("the table is missing, and cannot be made"))?;
            }
        }
        let found = found.ok_or("the table was dropped at once")?;
        if found.needs_sharing
            && let Err(error) = self.run_in(&found.schema, SHARE).await
        {
            tracing::debug!(%error, "cannot let other roles read the table");
        }
        if found.is_exposed && former.is_none() {
            self.warn_of_migrations(&found.schema);
        }
        Ok(found.schema)
    }

    /// Of several tables, it prefers one that has this app's rows, and then one that it may write to.
    async fn find(&self, former: Option<&str>) -> Result<Option<Candidate>, Failure> {
        // Release 0.2.0 made the table on the role's own search path, so that is looked through last.
        let (schemas, has_roles_path) = match (&self.only_schema, former) {
            (Some(only), _) => (vec![only.clone()], false),
            (None, Some(former)) => (vec![former.into(), OWN_SCHEMA.into()], false),
            (None, None) => ([&self.search_path[..], &[OWN_SCHEMA.into()]].concat(), true),
        };
        let mut candidates = self.candidates(Some(schemas), has_roles_path).await?;
        candidates.sort_by_key(|candidate| !candidate.is_writable);
        if candidates.len() > 1 {
            let (mut in_use, mut unread) = (Vec::new(), None);
            for (index, Candidate { schema, .. }) in candidates.iter().enumerate() {
                match self.has_our_rows(schema).await {
                    Err(refusal) if refusal.is(&SqlState::INSUFFICIENT_PRIVILEGE) => {
                        unread = Some(refusal)
                    }
                    has_rows => in_use.extend(has_rows?.then_some(index)),
                }
            }
            unread.filter(|_| in_use.is_empty()).map_or(Ok(()), Err)?;
            if let [first, second, ..] = in_use[..] {
                let mut schemas = [first, second].map(|index| candidates[index].schema.as_str());
                schemas.sort_by_key(|&schema| (schema != "public", schema == OWN_SCHEMA));
                let [from, to] = schemas;
                self.split.get_or_init(|| {
                    format!(
                        "two schemas have this app's grants; stop every sidecar, merge them with \
                         `clover-sidecar copy` from schema={from} to schema={to}, and keep the \
                         latter in store.url"
                    )
                });
            }
            candidates.drain(..in_use.first().copied().unwrap_or(0));
        }
        Ok(candidates.into_iter().next())
    }

    /// Finds this app's grants in any schema, where a `schema=` that has since been removed has put them.
    async fn find_stray(&self) -> Result<Option<Candidate>, Failure> {
        for candidate in self.candidates(None, false).await? {
            if self.has_our_rows(&candidate.schema).await? {
                return Ok(Some(candidate));
            }
        }
        Ok(None)
    }

    async fn has_our_rows(&self, schema: &str) -> Result<bool, Failure> {
        let sql = "SELECT FROM $table WHERE app = $1 AND merchant NOT LIKE '.%' LIMIT 1";
        let unread = |failure: Failure| {
            failure.after(&format!(
                "{} may have this app's grants; let this role use it, or name another schema with \
                 schema= in store.url",
                name_in(schema)
            ))
        };
        Ok(!self.query_in(schema, sql, &[]).await.map_err(unread)?.is_empty())
    }

    /// Returns the tables in `schemas`, in that order, or with `None` those in every schema.
    async fn candidates(
        &self,
        schemas: Option<Vec<String>>,
        has_roles_path: bool,
    ) -> Result<Vec<Candidate>, Failure> {
        let sql = format!(
            "SELECT nspname::text, \
                has_schema_privilege(n.oid, 'USAGE') AND has_table_privilege(c.oid, 'UPDATE'), \
                pg_has_role(relowner, 'USAGE') AND obj_description(c.oid, 'pg_class') IS NULL, \
                nspname = 'public' OR EXISTS \
                    (SELECT FROM pg_class WHERE relnamespace = n.oid AND relkind = 'r' AND oid <> c.oid) \
            FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace, \
                array_position($1 || CASE WHEN $2 THEN current_schemas(false)::text[] END, nspname::text) rank \
            WHERE relname = '{NAME}' AND (rank IS NOT NULL OR $1 IS NULL) ORDER BY rank, nspname"
        );
        let parameters: &[Parameter] =
            &[(Arc::new(schemas), Type::TEXT_ARRAY), (Arc::new(has_roles_path), Type::BOOL)];
        let candidate = |row| {
            Ok(Candidate {
                schema: column(row, 0)?,
                is_writable: column(row, 1)?,
                needs_sharing: column(row, 2)?,
                is_exposed: column(row, 3)?,
            })
        };
        self.pool.query(&sql, parameters).await?.iter().map(candidate).collect()
    }

    async fn is_restore_running(&self) -> Result<bool, Failure> {
        let sql = "SELECT FROM pg_stat_activity \
            WHERE application_name = 'pg_restore' AND datname = current_database()";
        Ok(!self.pool.query(sql, &[]).await?.is_empty())
    }

    /// A table that has vanished is made where it was, because other replicas may look nowhere else.
    async fn make(&self, former: Option<&str>) -> Result<(), Failure> {
        let demanded = self.only_schema.as_deref().or(former);
        let on_path = self.search_path.first().map(String::as_str).filter(|name| *name != "public");
        let script = format!("{CREATE}{SHARE}");
        let mut schema = demanded.or(on_path).unwrap_or(OWN_SCHEMA).to_owned();
        if former.is_none() && self.is_applications(&schema).await? {
            return Err(format!(
                "migration tools would drop it from the schema {schema}, which has other tables; take \
                 that schema out of store.url"
            )
            .into());
        }
        match self.run_in(&schema, &script).await {
            Err(refusal) if refusal.is(&SqlState::INSUFFICIENT_PRIVILEGE) && demanded.is_none() => {
                let sql =
                    "SELECT coalesce(current_schema()::text, 'public'), quote_ident(current_user)";
                let rows = self.pool.query(sql, &[]).await?;
                let role: &str = column(first(&rows)?, 1)?;
                schema = column(first(&rows)?, 0)?;
                if self.is_applications(&schema).await? {
                    return Err(format!(
                        "this role may not create a schema; as the database's owner, run: CREATE SCHEMA \
                         IF NOT EXISTS {OWN_SCHEMA}; GRANT ALL ON SCHEMA {OWN_SCHEMA} TO {role} WITH GRANT OPTION;"
                    )
                    .into());
                }
                self.run_in(&schema, &script).await?;
            }
            result => result?,
        }
        tracing::info!(schema, "created the table");
        Ok(())
    }

    /// Whether the schema is `public` or has other tables, so that a migration tool may manage it.
    async fn is_applications(&self, schema: &str) -> Result<bool, Failure> {
        let sql = format!(
            "SELECT WHERE $1 = 'public' OR $1 <> '{OWN_SCHEMA}' AND EXISTS \
                (SELECT FROM pg_tables WHERE schemaname = $1 AND tablename <> '{NAME}')"
        );
        Ok(!self.pool.query(&sql, &[(Arc::new(schema.to_owned()), Type::TEXT)]).await?.is_empty())
    }

    /// Runs a PL/pgSQL script in one transaction, in a schema that is made if it is missing.
    async fn run_in(&self, schema: &str, script: &str) -> Result<(), Failure> {
        let (name, text) = (quoted(schema), schema.replace('\'', "''"));
        let sql = format!(
            "DO $script$ \
            DECLARE is_schema_new CONSTANT bool := to_regnamespace(quote_ident('{text}')) IS NULL; \
            BEGIN \
                IF is_schema_new THEN CREATE SCHEMA {name}; END IF; \
                SET LOCAL search_path = {name}; SET LOCAL lock_timeout = '1s'; \
                IF current_schema() IS NULL THEN RAISE insufficient_privilege; END IF;\n{script}\
            END $script$"
        );
        self.pool.query(&sql, &[]).await.map(drop)
    }

    fn warn_of_migrations(&self, schema: &str) {
        tracing::warn!(
            "Alembic, drizzle-kit and Prisma may drop {table}, because the application's migrations \
             manage its schema; exclude it from them, or move it: once every replica runs this \
             release, take any schema= out of store.url, and as the table's owner, to whom the database's owner may first have to GRANT CREATE ON \
             DATABASE, run: CREATE SCHEMA {OWN_SCHEMA}; GRANT USAGE ON SCHEMA {OWN_SCHEMA} TO PUBLIC; \
             ALTER TABLE {table} SET SCHEMA {OWN_SCHEMA}; ALTER TABLE {OWN_SCHEMA}.{NAME} DISABLE ROW \
             LEVEL SECURITY;",
            table = name_in(schema)
        );
    }
}

fn name_in(schema: &str) -> String {
    format!("{}.{NAME}", quoted(schema))
}

/// `public` and our own schema need no quotes, which a log would escape in SQL that is to be pasted.
fn quoted(schema: &str) -> String {
    match schema {
        "public" | OWN_SCHEMA => schema.into(),
        _ => format!("\"{}\"", schema.replace('"', "\"\"")),
    }
}

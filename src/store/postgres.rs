//! One Postgres table, with a row for each app and merchant.
//!
//! Every operation is one unnamed statement that leaves nothing in the session, so a pooler may give
//! each to another server connection. That rules out `LISTEN`, so replicas follow each other by
//! polling. Each row names the transaction that wrote it, and a poll asks for those that the poll before
//! could not see, which holds whatever the order of the commits.

mod board;
mod connector;
mod failure;
mod plain_text;
mod pool;
mod table;

use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use tokio::task::coop::consume_budget;
use tokio_postgres::Row;
use tokio_postgres::error::SqlState;
use tokio_postgres::types::{FromSql, Type};

use self::connector::Connector;
use self::failure::{Failure, column, first};
use self::pool::{Parameter, Pool};
use self::table::Table;
use super::backend::{Database, LIST_TIMEOUT, report_differences, with_limit, with_timeout};
use super::tenant::Tenant;
use super::{Backend, BoardKeeper, Change, Error, Listing, OnChange, RecordKey, Version, Versions};
use crate::config::{PostgresUrl, SharedSettings};
use crate::merchant::{LEDGER_KEY, MerchantId};

const POLL_INTERVAL: Duration = Duration::from_secs(1);
/// How many rows a comparison takes at once. It bounds the memory, and the time for which calls wait.
const PAGE: usize = 500;

/// Makes this transaction's commit wait for the disk and the standbys, whatever the default is.
const COMMIT_SYNCHRONOUSLY: &str = "set_config('synchronous_commit', \
    CASE current_setting('synchronous_commit') WHEN 'remote_apply' THEN 'remote_apply' ELSE 'on' END, true)";
/// A row's [`Version::header`], which is padded if the record is cut short.
const HEADER: &str = "substring(sealed || decode(repeat('00', 32), 'hex') FOR 32)";
/// A row's [`Version::checksum`].
const CHECKSUM: &str = "('x' || encode(substring(sha256(sealed) FOR 6), 'hex'))::bit(48)::int8";
/// The role may have no right to delete, so a row is emptied and given to an app that does not exist.
const END_ROW: &str = "sealed = '', app = 'forgotten ' || gen_random_uuid()";

pub struct Postgres {
    table: Table,
}

/// How far a follower has got.
struct Position {
    snapshot: String,
    /// It changes when the table is emptied, or dropped and made again.
    table_file: Option<u32>,
    /// A restore adds the primary key only after the rows.
    has_key: bool,
}

impl Postgres {
    pub fn new(settings: SharedSettings, url: &PostgresUrl) -> Self {
        let tenant = Tenant::new(&settings.load());
        Self { table: Table::new(Pool::new(Connector::new(settings, url.clone())), tenant, url) }
    }

    /// The records written since `since`, if it is given, and the present position.
    async fn poll(
        &self,
        since: Option<&Position>,
    ) -> Result<(Vec<(RecordKey, Vec<u8>)>, Position), Error> {
        // The upper bound passes over rows from a dump, whose numbers are another server's.
        let is_new = "written_by >= pg_snapshot_xmax($3::pg_snapshot) \
                AND written_by < pg_snapshot_xmax(pg_current_snapshot()) \
            OR written_by = ANY (ARRAY(SELECT pg_snapshot_xip($3::pg_snapshot)))";
        let sql = format!(
            "SELECT NULL, NULL, pg_current_snapshot()::text, pg_relation_filenode($2::regclass), \
                EXISTS (SELECT FROM pg_index WHERE indrelid = $2::regclass AND indisunique), \
                row_security_active($2) \
                    AND NOT EXISTS (SELECT FROM pg_policy WHERE polrelid = $2::regclass) \
            UNION ALL \
            SELECT merchant, sealed, NULL, NULL, NULL, NULL FROM $table \
            WHERE app = $1 AND $3 IS NOT NULL AND ({is_new}) \
            ORDER BY 3"
        );
        let snapshot = since.map(|since| since.snapshot.clone());
        let rows = self.table.query(&sql, &[(Arc::new(snapshot), Type::TEXT)]).await?;
        let head = first(&rows)?;
        let are_rows_hidden: bool = column(head, 5)?;
        if are_rows_hidden {
            let why =
                "row-level security hides the table from this role; make it the table's owner";
            return Err(Failure::from(why).into());
        }
        let position = Position {
            snapshot: column(head, 2)?,
            table_file: column(head, 3)?,
            has_key: column(head, 4)?,
        };
        Ok((by_key(&rows[1..])?, position))
    }

    /// Returns the present position, or fails if the table is not to be believed.
    async fn start_position(&self) -> Result<Position, Error> {
        let (_, position) = with_limit(LIST_TIMEOUT, self.poll(None)).await?;
        if !position.has_key {
            let advice = self.table.advice_on_key().await?;
            // An empty one is probably about to be filled by a restore.
            if with_timeout(self.checksums_after(None)).await?.0.is_empty() {
                return Err(Failure::from(advice).into());
            }
            tracing::warn!("{advice}");
        }
        Ok(position)
    }

    /// Tells whether anything differs, in an answer of one row.
    async fn has_exactly(&self, known: &Versions) -> Result<bool, Error> {
        let sql = format!(
            "SELECT coalesce(sum({CHECKSUM}), 0)::text FROM $table \
            WHERE app = $1 AND merchant <> '{LEDGER_KEY}' AND merchant NOT LIKE '.%'"
        );
        let rows = self.table.query(&sql, &[]).await?;
        let ours: i128 = known.values().map(|version| i128::from(checksum_of(version))).sum();
        Ok(column::<&str>(first(&rows)?, 0)? == ours.to_string())
    }

    /// One page of checksums, and the key after which the next page begins, if there may be one.
    async fn checksums_after(
        &self,
        key: Option<String>,
    ) -> Result<(Vec<(MerchantId, i64)>, Option<String>), Error> {
        let sql = format!(
            "SELECT merchant, {CHECKSUM} FROM (SELECT * FROM $table \
            WHERE app = $1 AND merchant > $3 ORDER BY merchant LIMIT {PAGE}) page ORDER BY merchant"
        );
        let rows =
            self.table.query(&sql, &[(Arc::new(key.unwrap_or_default()), Type::TEXT)]).await?;
        let next = rows.get(PAGE - 1).map(|row| column(row, 0)).transpose()?;
        Ok((by_key(&rows)?, next))
    }

    async fn records(&self, merchants: Vec<String>) -> Result<Listing, Error> {
        if merchants.is_empty() {
            return Ok(Listing::new());
        }
        let sql = "SELECT merchant, sealed FROM $table WHERE app = $1 AND merchant = ANY ($3)";
        by_key(&self.table.query(sql, &[(Arc::new(merchants), Type::TEXT_ARRAY)]).await?)
    }
}

#[async_trait]
impl Backend for Postgres {
    fn board(&self) -> Option<&dyn BoardKeeper> {
        Some(&self.table)
    }

    fn tenant(&self) -> Option<&Tenant> {
        Some(&self.table.tenant)
    }

    /// A promoted standby keeps both numbers, and no pooler, address or password changes them.
    async fn database(&self) -> Result<Option<Database>, Error> {
        let sql = "SELECT system_identifier || '/' || oid, \
                ARRAY(SELECT substr(merchant, 2) FROM $table WHERE app = $1 || ' lineage') \
            FROM pg_control_system(), pg_database WHERE datname = current_database()";
        let rows = match self.table.query(sql, &[]).await {
            Err(failure) if failure.is_not_offered() => return Ok(None),
            rows => rows?,
        };
        Ok(Some(Database { id: column(first(&rows)?, 0)?, marks: column(first(&rows)?, 1)? }))
    }

    /// A mark is an empty row under an app of its own. Like any row that is no record, its name begins with a dot.
    async fn mark(&self, lineage: &str, is_alone: bool) -> Result<(), Error> {
        let sql = format!(
            "WITH others AS (UPDATE $table SET {END_ROW} WHERE $4 AND app = $1 || ' lineage' AND merchant <> $3) \
            INSERT INTO $table (app, merchant, sealed) VALUES ($1 || ' lineage', $3, '') \
            ON CONFLICT (app, merchant) DO NOTHING"
        );
        let parameters: &[Parameter] =
            &[(Arc::new(format!(".{lineage}")), Type::TEXT), (Arc::new(is_alone), Type::BOOL)];
        Ok(self.table.query(&sql, parameters).await.map(drop)?)
    }

    async fn remove(&self, keys: Vec<RecordKey>) -> Result<usize, Error> {
        self.table.check_is_only().await?;
        let sql = format!("UPDATE $table SET {END_ROW} WHERE app = $1 AND merchant = ANY ($3)");
        let names: Vec<_> = keys.iter().map(RecordKey::to_string).collect();
        self.table.query(&sql, &[(Arc::new(names), Type::TEXT_ARRAY)]).await?;
        Ok(0)
    }

    async fn get(&self, key: RecordKey) -> Result<Option<Vec<u8>>, Error> {
        let sql = "SELECT sealed FROM $table WHERE app = $1 AND merchant = $3";
        let rows = self.table.query(sql, &[(Arc::new(key.to_string()), Type::TEXT)]).await?;
        Ok(rows.first().map(|row| column(row, 0)).transpose()?)
    }

    async fn swap(
        &self,
        key: RecordKey,
        expected: Option<Version>,
        sealed: Vec<u8>,
    ) -> Result<bool, Error> {
        self.table.check_is_only().await?;
        // Naming the key's columns makes an insert fail while a restore has yet to add the key.
        let sql = match expected {
            None => format!(
                "INSERT INTO $table (app, merchant, sealed) VALUES ($1, $3, $4) \
                 ON CONFLICT (app, merchant) DO NOTHING RETURNING {COMMIT_SYNCHRONOUSLY}"
            ),
            Some(_) => format!(
                "UPDATE $table SET sealed = $4, written_by = pg_current_xact_id() \
                 WHERE app = $1 AND merchant = $3 AND {HEADER} = $5 RETURNING {COMMIT_SYNCHRONOUSLY}"
            ),
        };
        let parameters: &[Parameter] = &[
            (Arc::new(key.to_string()), Type::TEXT),
            (Arc::new(sealed), Type::BYTEA),
            (Arc::new(expected.map(|version| version.header.to_vec())), Type::BYTEA),
        ];
        match self.table.try_write(&sql, parameters).await {
            Err(failure) if failure.is(&SqlState::INVALID_COLUMN_REFERENCE) => {
                Err(Failure::from(self.table.advice_on_key().await?).into())
            }
            written => Ok(written?),
        }
    }

    async fn list(&self) -> Result<Listing, Error> {
        self.start_position().await?;
        let sql = "SELECT merchant, sealed FROM $table WHERE app = $1";
        by_key(&self.table.query(sql, &[]).await?)
    }

    async fn compare(&self, mut known: Versions, on_change: OnChange<'_>) -> Result<(), Error> {
        if !known.is_empty() && with_limit(LIST_TIMEOUT, self.has_exactly(&known)).await? {
            return Ok(());
        }
        let mut after = None;
        loop {
            let (page, next) = with_limit(LIST_TIMEOUT, self.checksums_after(after)).await?;
            let changed = page.into_iter().filter(|(merchant, checksum)| {
                known.remove(merchant).is_none_or(|it| checksum_of(&it) != *checksum)
            });
            let changed = changed.map(|(merchant, _)| merchant.to_string()).collect();
            let changed = with_limit(LIST_TIMEOUT, self.records(changed)).await?;
            report_differences(changed, Versions::new(), on_change).await;
            after = next;
            if after.is_none() {
                report_differences(Listing::new(), known, on_change).await;
                return Ok(());
            }
        }
    }

    async fn follow(&self, known: Versions, on_change: OnChange<'_>) -> Result<(), Error> {
        // Taking the position before comparing leaves no gap.
        let mut position = self.start_position().await?;
        self.compare(known, on_change).await?;
        on_change(Change::CaughtUp);
        loop {
            tokio::time::sleep(POLL_INTERVAL).await;
            let (changed, next) = with_timeout(self.poll(Some(&position))).await?;
            if (next.table_file, next.has_key) != (position.table_file, position.has_key) {
                return Ok(());
            }
            for change in changed.into_iter().filter_map(|(key, record)| Change::of(key, record)) {
                on_change(change);
                consume_budget().await;
            }
            position = next;
        }
    }
}

/// Each row's second column, under the key that its first names. A row whose name is no `K` is left out.
fn by_key<'a, K: FromStr, T: FromSql<'a>>(rows: &'a [Row]) -> Result<Vec<(K, T)>, Error> {
    let mut found = Vec::with_capacity(rows.len());
    for row in rows {
        if let Ok(key) = column::<&str>(row, 0)?.parse() {
            found.push((key, column(row, 1)?));
        }
    }
    Ok(found)
}

/// What [`CHECKSUM`] gives for a row of this version.
fn checksum_of(version: &Version) -> i64 {
    version.checksum.iter().fold(0, |number, &byte| number << 8 | i64::from(byte))
}

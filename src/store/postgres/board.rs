//! The board is one more row of the table, under an app id that no app has.
//!
//! Its writes wait for neither the disk nor a standby. They change no indexed column, so followers do not
//! see them, and Postgres reuses their space without a vacuum.

use std::sync::Arc;

use async_trait::async_trait;
use tokio_postgres::types::Type;

use super::failure::{column, first};
use super::pool::Parameter;
use super::table::Table;
use crate::clock::UnixMillis;
use crate::store::{BoardKeeper, Error};

const APP: &str = "$1 || ' pace'";
const KEY: &str = "'0board'";
const COMMIT_AT_ONCE: &str = "set_config('synchronous_commit', 'off', true)";

#[async_trait]
impl BoardKeeper for Table {
    async fn read(&self) -> Result<(Vec<u8>, UnixMillis), Error> {
        let sql = format!(
            "SELECT coalesce((SELECT sealed FROM $table WHERE app = {APP} AND merchant = {KEY}), ''), \
                (extract(epoch FROM clock_timestamp()) * 1000)::int8"
        );
        let rows = self.query(&sql, &[]).await?;
        Ok((column(first(&rows)?, 0)?, column(first(&rows)?, 1)?))
    }

    async fn replace(&self, old: Vec<u8>, new: Vec<u8>) -> Result<bool, Error> {
        let sql = format!(
            "INSERT INTO $table AS board (app, merchant, sealed) VALUES ({APP}, {KEY}, $4) \
             ON CONFLICT (app, merchant) DO UPDATE SET sealed = $4 WHERE board.sealed = $3 \
             RETURNING {COMMIT_AT_ONCE}"
        );
        let parameters: &[Parameter] =
            &[(Arc::new(old), Type::BYTEA), (Arc::new(new), Type::BYTEA)];
        Ok(self.try_write(&sql, parameters).await?)
    }
}

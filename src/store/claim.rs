//! The claim: one small record that says whose the store's records are, and whether they are the live ones.
//!
//! A refresh token works once, so a sidecar that spent one from a copy would cost the original its merchant.
//! Every operation on a [`Store`] therefore passes [`Store::admit`], which refuses a dump in another
//! database, and a store that `copy` has left.
//!
//! The record is a random version and then JSON. It is not sealed, because a copy may have another key, or none.

use std::time::Duration;

use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::backend::{Database, LIST_TIMEOUT, with_limit};
use super::{Error, RecordKey, Store, Unreadable, Version};
use crate::config::StoreKind;
use crate::seal::HEADER_LEN;
use crate::secret::{random_bytes, random_word};

/// How long one look at the claim serves for reading and writing records.
pub const TRUSTED_FOR: Duration = Duration::from_secs(1);

/// Why this process must not use the store.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error(
        "this database holds a copy of another database's grants, and spending their tokens would \
         disconnect the original's merchants. For staging or a laptop, end the copy's records with \
         `clover-sidecar forget --yes`, and leave them out of the next dump with `pg_dump -N \
         clover_sidecar`. If this is now the live database, as after a restore or a major upgrade, \
         run `clover-sidecar claim`"
    )]
    Copied,
    #[error(
        "`copy` has moved this store's grants to {0}, so the tokens here may be spent. Use \
         that store, or `copy` back from it. If no sidecar has run there, `clover-sidecar claim` \
         makes this the live store again"
    )]
    Left(String),
    #[error("`forget` has ended the grants that this sidecar held; start it again")]
    Forgotten,
}

/// What this process knows of the claim.
pub(super) enum Gate {
    /// The claim has yet to be read.
    Shut,
    /// The process may use the store. `claim` is what the store had, or lacked and should have had.
    Open { claim: Claim, may_write: bool, looked_at: Instant },
    /// The process is a command that deals with the claim itself.
    Lifted,
}

/// This is part of the stored format: no field may change.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Claim {
    /// The app and its API host.
    owner: (String, String),
    /// The database that held the records when they were last claimed.
    database: Option<String>,
    /// A random name that the records keep through every restore. By it a running sidecar tells its
    /// own backup from another installation's dump.
    lineage: String,
    /// The lineages that `forget` has ended here.
    ended: Vec<String>,
    /// The store that `copy` has moved the records to, if it has.
    left_for: Option<String>,
}

/// One look at the store.
struct Found {
    version: Option<Version>,
    /// The claim, unless it is missing or damaged.
    claim: Option<Claim>,
    /// The database that answered, if it will say.
    database: Option<Database>,
}

impl Found {
    /// Judges the store for a process that runs under the claim `ours`, or with `None` is starting.
    fn refusal(&self, ours: Option<&Claim>) -> Option<Refusal> {
        let lineage = self.claim.as_ref().or(ours).map(|claim| &claim.lineage);
        if self.database.iter().flat_map(|it| &it.marks).any(|mark| Some(mark) != lineage) {
            return Some(Refusal::Copied);
        }
        let claim = self.claim.as_ref()?;
        let is_our_lineage = ours.is_some_and(|ours| ours.lineage == claim.lineage);
        let databases = claim.database.as_ref().zip(self.database.as_ref());
        let is_elsewhere = databases.is_some_and(|(noted, present)| *noted != present.id);
        if (is_elsewhere && !is_our_lineage) || self.has_ended_lineage(ours) {
            Some(Refusal::Copied)
        } else if ours.is_some_and(|ours| claim.ended.contains(&ours.lineage)) {
            Some(Refusal::Forgotten)
        } else {
            claim.left_for.clone().map(Refusal::Left)
        }
    }

    /// Whether records that `forget` ended have come back, as the original's do in a dump.
    fn has_ended_lineage(&self, ours: Option<&Claim>) -> bool {
        self.claim
            .as_ref()
            .zip(ours)
            .is_some_and(|(claim, ours)| ours.ended.contains(&claim.lineage))
    }
}

impl Store {
    /// Waits until the store is found to be one that this process must not use. That is final.
    pub async fn refused(&self) -> Refusal {
        self.refusal.wait().await.clone()
    }

    pub fn is_refused(&self) -> bool {
        self.refusal.initialized()
    }

    /// Fails if a dump has replaced the records since the last look. It comes between reading a token and
    /// spending it.
    pub async fn check_is_no_dump(&self) -> Result<(), Error> {
        match self.settings.load().config.store.kind() {
            StoreKind::Postgres => self.admit_anew().await,
            _ => Ok(()),
        }
    }

    /// Fails unless the claim lets this process use the store, as seen at most `max_age` ago. It also
    /// claims a store that has no claim, or that has been restored under this process.
    pub(super) async fn admit(&self, max_age: Duration) -> Result<(), Error> {
        let asked_at = Instant::now();
        let mut gate = self.gate.lock().await;
        loop {
            let looked_at = Instant::now();
            if let Some(refusal) = self.refusal.get() {
                return Err(Error::Unavailable(refusal.to_string()));
            }
            let (ours, (found, may_write)) = match &*gate {
                Gate::Lifted => return Ok(()),
                Gate::Open { looked_at, .. } if asked_at - *looked_at <= max_age => return Ok(()),
                Gate::Open { claim, may_write, .. } => {
                    (Some(claim), (self.look().await?, *may_write))
                }
                Gate::Shut => (None, self.find_place().await?),
            };
            if let Some(refusal) = found.refusal(ours) {
                // A snapshot has the original's identity, so only a mark tells the next process.
                if let Some(ours) = ours.filter(|_| found.has_ended_lineage(ours)) {
                    self.backend.mark(&ours.lineage, false).await?;
                }
                let _ = self.refusal.set(refusal);
                continue;
            }
            let mut claim = found.claim.clone().or(ours.cloned()).unwrap_or(self.new_claim());
            claim.database = found.database.clone().map(|it| it.id).or(claim.database);
            if ours.is_none() {
                claim.owner = self.binding();
            }
            // A store that takes no write can still be read, and the next look tries again.
            let is_written = match may_write && found.claim.as_ref() != Some(&claim) {
                true => self.write_claim(found.version, &claim).await,
                false => Ok(true),
            };
            if may_write
                && is_written == Ok(true)
                && found.database.is_some_and(|it| it.marks.is_empty())
            {
                let _ = self.backend.mark(&claim.lineage, false).await;
            }
            if is_written != Ok(false) {
                *gate = Gate::Open { claim, may_write, looked_at };
                return Ok(());
            }
        }
    }

    /// Lets a command use the store whatever the claim says, and returns what a starting sidecar would
    /// be told. Nothing is written. [`Self::claim`], [`Self::leave`] and [`Self::forget`] need this first.
    pub async fn lift_gate(&self) -> Result<Option<Refusal>, Error> {
        let (found, _) = with_limit(LIST_TIMEOUT, self.find_place()).await?;
        *self.gate.lock().await = Gate::Lifted;
        Ok(found.refusal(None))
    }

    /// Says that this is the live store.
    pub async fn claim(&self) -> Result<(), Error> {
        self.change_claim(|claim| claim.left_for = None).await
    }

    /// Marks the store as left for `target`, and waits until any sidecar that sleeps on it would notice.
    pub async fn leave(&self, target: &str) -> Result<(), Error> {
        self.change_claim(|claim| claim.left_for = Some(target.into())).await?;
        if self.is_shared() {
            tokio::time::sleep(TRUSTED_FOR).await;
        }
        Ok(())
    }

    /// Returns the records that [`Self::forget`] should end, which are all but those that open as another
    /// installation's. It fails if the claim is another's.
    pub async fn forgettable(&self) -> Result<Vec<RecordKey>, Error> {
        let owner = self.run(self.look()).await?.claim.map(|claim| claim.owner);
        if let Some((app, host)) = owner.filter(|owner| *owner != self.binding()) {
            return Err(Error::Unavailable(format!("its records belong to app {app} at {host}")));
        }
        let mut records = with_limit(LIST_TIMEOUT, self.all_records()).await?;
        records.retain(|record| self.owner_of(record).is_none_or(|it| it == self.binding()));
        Ok(records.into_iter().map(|(key, _)| key).collect())
    }

    /// Ends the records, and only then claims the store, so that an interrupted run leaves a copy refused.
    /// See [`super::Backend::remove`] for the result.
    pub async fn forget(&self, keys: Vec<RecordKey>) -> Result<usize, Error> {
        let disowned = self.backend.remove(keys).await?;
        self.change_claim(|claim| {
            let ended = claim.ended.iter().chain([&claim.lineage]).cloned().collect();
            *claim = Claim { ended, ..self.new_claim() };
        })
        .await?;
        Ok(disowned)
    }

    /// Decides where this installation's records are: under its App ID, as in every release, unless another
    /// region of the app has that place. Returns the look at that place, and whether its claim may be written.
    /// That takes evidence, because a sidecar with the wrong settings must not displace the right one.
    async fn find_place(&self) -> Result<(Found, bool), Error> {
        let tenant = self.backend.tenant();
        tenant.inspect(|tenant| tenant.set_apart(false));
        let common = self.look().await?;
        if common.claim.as_ref().is_some_and(|claim| claim.owner == self.binding()) {
            return Ok((common, true));
        }
        let mut apart = None;
        if let Some(tenant) = tenant {
            tenant.set_apart(true);
            match self.look().await? {
                found if found.version.is_some() => return Ok((found, true)),
                found => apart = Some((tenant, found)),
            }
            tenant.set_apart(false);
        }
        let (records, (app, host)) = (self.all_records().await?, self.binding());
        let mut other_region = common.claim.as_ref().map(|claim| claim.owner.1.clone());
        for (their_app, their_host) in records.iter().filter_map(|it| self.owner_of(it)) {
            if (&their_app, &their_host) == (&app, &host) {
                return Ok((common, true));
            }
            other_region = Some(their_host);
        }
        let Some(((tenant, found), other_region)) = apart.zip(other_region) else {
            return Ok((common, records.is_empty()));
        };
        tracing::warn!(%other_region, "the store has this app at another API host, so this region gets merchants of its own");
        tenant.set_apart(true);
        Ok((found, true))
    }

    /// Returns the app and the API host that a record is bound to, if the keys open it.
    fn owner_of(&self, (key, sealed): &(RecordKey, Vec<u8>)) -> Option<(String, String)> {
        match self.unseal::<IgnoredAny>(*key, sealed).record {
            Ok(_) => Some(self.binding()),
            Err(Unreadable::BoundElsewhere { app_id, api_host, .. }) => Some((app_id, api_host)),
            Err(_) => None,
        }
    }

    async fn look(&self) -> Result<Found, Error> {
        // A mark is written after its claim, so it is read before it.
        let database = self.backend.database().await?;
        let record = self.backend.get(RecordKey::Claim).await?;
        let json = record.as_ref().and_then(|record| record.get(HEADER_LEN..));
        Ok(Found {
            version: record.as_deref().map(Version::of),
            claim: json.and_then(|json| serde_json::from_slice(json).ok()),
            database,
        })
    }

    /// Changes the claim, and notes in it the database that holds it.
    async fn change_claim(&self, change: impl Fn(&mut Claim)) -> Result<(), Error> {
        loop {
            let found = self.run(self.look()).await?;
            let mut claim = found.claim.unwrap_or(self.new_claim());
            change(&mut claim);
            claim.database = found.database.map(|it| it.id).or(claim.database);
            if self.run(self.write_claim(found.version, &claim)).await? {
                return self.run(self.backend.mark(&claim.lineage, true)).await;
            }
        }
    }

    async fn write_claim(&self, expected: Option<Version>, claim: &Claim) -> Result<bool, Error> {
        let json = serde_json::to_vec(claim).expect("a claim is plain data");
        let record = [&random_bytes::<HEADER_LEN>()[..], &json].concat();
        self.backend.swap(RecordKey::Claim, expected, record).await
    }

    fn new_claim(&self) -> Claim {
        let (owner, lineage) = (self.binding(), random_word::<12>());
        Claim { owner, database: None, lineage, ended: Vec::new(), left_for: None }
    }
}

//! The sidecar's state at this moment: as a [`Status`] and as gauges.

use std::collections::BTreeMap;
use std::time::Duration;

use jiff::Timestamp;
use strum::IntoEnumIterator;

use super::wire::{DropInStatus, Merchant, MerchantStatus, Status, TrafficStatus};
use super::{Admin, Core};
use crate::clock::{UnixMillis, timestamp};
use crate::clover::Limit;
use crate::config::TakeOver;
use crate::grant::{State, Summary};
use crate::merchant::MerchantId;
use crate::services::Services;
use crate::telemetry::PassedThrough;

impl Core {
    pub async fn status(&self, connected_after: Option<Timestamp>) -> Status {
        self.grants.wake().await;
        let (mut merchants, now) = (Vec::new(), self.services.clock.wall());
        let list = |id, summary: Summary| {
            if timestamp(summary.connected_at) >= connected_after {
                merchants.push(self.merchant(id, summary, now));
            }
        };
        self.grants.visit_summaries(list).await;
        merchants.sort_by_cached_key(|it| {
            let has_other_trouble = it.state <= State::RefreshFailing;
            (!has_other_trouble && !it.has_failing_calls(), it.state, it.id)
        });
        let settings = self.services.settings.load();
        let (limits, traffic) = (&settings.config.limits, self.services.pacer.traffic());
        let time = timestamp(Some(now)).unwrap_or_default();
        Status {
            version: env!("CARGO_PKG_VERSION").into(),
            now: time,
            ready: self.readiness.check(None).is_ok(),
            app_id: settings.app_id.clone(),
            api: settings.hosts.api.to_string(),
            store: settings.config.store.kind().to_string(),
            store_up: self.services.store.is_up(),
            connect_url: self.services.urls.connect(None),
            redirect_uri: self.services.urls.redirect_uri(),
            spent_elsewhere: self.services.metrics.spent_elsewhere.get(),
            consent_troubles: self.consent.watch.troubles(),
            unknown_outcomes: self
                .services
                .history
                .with_unknown_outcomes(time - Duration::from_hours(1)),
            traffic: traffic.is_paced.then_some(TrafficStatus {
                last_second: traffic.in_window,
                per_second_limit: traffic.budget.app.per_second,
                in_flight: traffic.in_flight,
                concurrent_limit: traffic.budget.app.concurrent,
                queued: traffic.queued as u32,
                queue_limit: limits.max_queued,
            }),
            drop_in: settings.policy.take_over().map(|it| self.drop_in_status(it, &merchants)),
            merchants,
        }
    }

    pub async fn merchant_status(&self, id: MerchantId) -> MerchantStatus {
        let Services { clock, history, settings, urls, .. } = &*self.services;
        self.grants.wake().await;
        let (summary, now) = (self.grants.summary(id).await, clock.wall());
        MerchantStatus {
            id,
            now: timestamp(Some(now)).unwrap_or_default(),
            started_at: timestamp(self.started_at),
            store_error: summary.as_ref().err().map(ToString::to_string),
            merchant: summary.ok().flatten().map(|summary| self.merchant(id, summary, now)),
            connect_url: (!settings.load().policy.is_drop_in()).then(|| urls.connect(Some(id))),
            calls: history.recent_calls(id, now),
            failed_calls: history.failed_calls(id),
        }
    }

    fn merchant(&self, id: MerchantId, summary: Summary, now: UnixMillis) -> Merchant {
        let calls = self.services.history.recent_calls(id, now);
        let refreshed_at = timestamp(summary.refreshed_at);
        Merchant {
            id,
            state: summary.state,
            state_since: timestamp(summary.state_since),
            reason: summary.reason,
            confirmed_at: refreshed_at.max(calls.as_ref().and_then(|it| it.token_accepted_at)),
            connected_at: timestamp(summary.connected_at),
            refreshed_at,
            access_expires_at: timestamp(summary.access_expires_at),
            refresh_expires_at: timestamp(summary.refresh_expires_at),
            last_error: summary.last_error,
            last_error_at: timestamp(summary.last_error_at),
            unsaved: summary.is_unsaved,
            handed_back: summary.is_handed_back,
            calls,
        }
    }

    fn drop_in_status(&self, take_over: &TakeOver, merchants: &[Merchant]) -> DropInStatus {
        let is_kept = |it: &&Merchant| it.state.is_kept();
        let is_leaving = |it: &&Merchant| it.state != State::Legacy && !take_over.includes(it.id);
        let is_exported = |it: &&Merchant| it.state == State::Exported && !it.handed_back;
        let metrics = &self.services.metrics;
        let last = Some(metrics.passed_through_timestamp_seconds.get()).filter(|at| *at > 0);
        let mut awaited = take_over.listed();
        for kept in merchants.iter().filter(is_kept) {
            awaited.remove(&kept.id);
        }
        DropInStatus {
            take_over: take_over.to_string(),
            kept: merchants.iter().filter(is_kept).count(),
            leaving: merchants.iter().filter(is_kept).filter(is_leaving).count(),
            awaited: awaited.into_iter().collect(),
            handed_back: merchants.iter().filter(|merchant| merchant.handed_back).count(),
            exported: merchants.iter().filter(is_exported).count(),
            calls_passed_through: metrics.passed_through(PassedThrough::Call).get(),
            token_requests_passed_through: metrics
                .passed_through(PassedThrough::TokenRequest)
                .get(),
            last_passed_through_at: last.and_then(|at| Timestamp::from_second(at).ok()),
        }
    }
}

impl Admin {
    /// These gauges are worked out when they are asked for, which costs a call nothing.
    pub(super) async fn scrape(&self) -> String {
        let Core { services, grants, .. } = &*self.core;
        let mut counts: BTreeMap<_, _> = State::iter().map(|state| (state, 0)).collect();
        let (mut unsaved, mut handed_back, mut first_expiry) = (0, 0, None);
        let count = |_, summary: Summary| {
            *counts.entry(summary.state).or_default() += 1;
            unsaved += i64::from(summary.is_unsaved);
            handed_back += i64::from(summary.is_handed_back);
            first_expiry = first_expiry.into_iter().chain(summary.refresh_expires_at).min();
        };
        grants.visit_summaries(count).await;
        let (metrics, traffic) = (&services.metrics, services.pacer.traffic());
        for (state, count) in counts {
            metrics.merchants.get_or_create(&[("state", state.name())]).set(count);
        }
        metrics.refresh_token_expiry_timestamp_seconds.set(first_expiry.unwrap_or(0) / 1000);
        metrics.grants_unsaved.set(unsaved);
        metrics.merchants_handed_back.set(handed_back);
        metrics.store_up.set(services.store.is_up().into());
        metrics.open_connections.set(self.proxy_connections.count() as i64);
        metrics.queued_calls.set(traffic.queued as i64);
        metrics.calls_in_flight.set(traffic.in_flight.into());
        for limit in Limit::iter() {
            let gauge = metrics.limit.get_or_create(&[("name", limit.name())]);
            gauge.set(traffic.budget.get(limit).into());
        }
        metrics.render()
    }
}

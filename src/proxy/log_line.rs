//! The log's line on a failed call.

use std::sync::Arc;

use crate::merchant::MerchantId;
use crate::telemetry::FailedCall;

pub struct Line {
    pub call: Arc<FailedCall>,
    pub merchant: Option<MerchantId>,
    pub message: &'static str,
    pub is_warning: bool,
    /// What else the sidecar asks of Clover is not counted, so only a call's line speaks of sendings.
    pub is_for_clover: bool,
}

impl Line {
    /// With a `count`, the call is the latest of that many, for those `merchants`.
    pub fn write(self, count: Option<u64>, merchants: Option<&str>) {
        let Self { call, merchant, message, is_warning, is_for_clover } = self;
        macro_rules! line {
            ($level:ident) => {
                tracing::$level!(
                    count,
                    merchants,
                    id = call.id,
                    merchant = merchant.as_ref().map(MerchantId::as_str),
                    method = call.method,
                    path = call.path,
                    status = call.status,
                    error = call.error,
                    clover_code = call.clover_code,
                    clover_request_id = call.clover_request_id,
                    idempotency_key = call.idempotency_key,
                    sendings = is_for_clover.then_some(call.sendings),
                    queued_millis = is_for_clover.then_some(call.queued_millis),
                    millis = call.millis,
                    clover_acted = call.clover_acted.filter(|_| is_for_clover).map(<&str>::from),
                    cause = call.cause,
                    "{message}"
                )
            };
        }
        if is_warning { line!(warn) } else { line!(info) }
    }
}

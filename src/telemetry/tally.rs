//! Sums up the log lines that can come by the thousand, so that an outage or a visitor cannot flood the log.

use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use crate::merchant::MerchantId;
use crate::util::lock;

const PERIOD: Duration = Duration::from_secs(10);
/// The most merchants that one line names.
const MOST_NAMED: usize = 50;

/// Writes a line about the latest event of a kind, given how many it stands for and their merchants.
type Line = Box<dyn FnOnce(u64, Option<&str>) + Send>;

/// The first event of a kind is logged at once. Those that follow get one line in each [`PERIOD`].
#[derive(Default)]
pub struct Tally(Mutex<HashMap<String, Sum>>);

/// The events of one kind since its last line.
#[derive(Default)]
struct Sum {
    count: u64,
    /// It holds one more than [`MOST_NAMED`] if there were more.
    merchants: BTreeSet<MerchantId>,
    line: Option<Line>,
}

impl Tally {
    /// Notes one event. No caller's text may be part of `kind`, since each kind takes memory.
    pub fn note(
        &self,
        kind: String,
        merchant: Option<MerchantId>,
        line: impl FnOnce(u64, Option<&str>) + Send + 'static,
    ) {
        let mut sums = lock(&self.0);
        let is_first = !sums.contains_key(&kind);
        let sum = sums.entry(kind).or_default();
        sum.count += 1;
        sum.line = Some(Box::new(line));
        let has_room = sum.merchants.len() <= MOST_NAMED;
        sum.merchants.extend(merchant.filter(|_| has_room));
        if is_first {
            sum.write();
        }
    }

    /// Writes the lines that are due, for as long as it is polled.
    pub async fn run(self: Arc<Self>) {
        loop {
            tokio::time::sleep(PERIOD).await;
            self.flush();
        }
    }

    /// Writes a line for each kind that has new events, and forgets the other kinds.
    pub fn flush(&self) {
        lock(&self.0).retain(|_, sum| sum.write());
    }
}

impl Sum {
    /// Writes the line and starts again. Returns `false` if there was nothing to write.
    fn write(&mut self) -> bool {
        let Self { count, merchants, line: Some(line) } = std::mem::take(self) else {
            return false;
        };
        let named = Vec::from_iter(merchants.iter().take(MOST_NAMED).map(MerchantId::as_str));
        let named = named.join(", ") + if merchants.len() > MOST_NAMED { " and more" } else { "" };
        line(count, (!merchants.is_empty()).then_some(&named));
        true
    }
}

//! Holds what waits: in a queue for each rank and lane, with the lanes of a rank taking turns.

use std::collections::{BTreeMap, HashMap, VecDeque};

use crate::pace::entry::{Lane, QueueEntry, RANKS};

/// How many go ahead of a waiting rank before it is owed a turn. So it gets a tenth of the rate.
const MOST_PASSED_OVER: u8 = 9;
/// How many ranks the payments and their OAuth requests take. They are the first.
const PAYMENT_RANKS: usize = 2;

/// `W` is whatever wakes a waiting call.
pub struct Queues<W> {
    /// The lanes in which anything waits.
    lanes: HashMap<Lane, LaneQueues<W>>,
    /// For each rank, the lanes in which it waits, in the order in which they will be served.
    round_robin: [VecDeque<Lane>; RANKS],
    /// For each rank, how many have gone ahead of it in any lane since its last turn.
    passed_over: [u8; RANKS],
    /// Whether payments have been waiting ever since one of them left. Only then does a turn that other
    /// work is owed come before theirs.
    pub are_payments_backed_up: bool,
    len: usize,
    /// How many of the entries are calls, and not OAuth requests: of other work, and of payments.
    calls: [usize; 2],
}

struct LaneQueues<W> {
    /// For each rank, its entries by sequence.
    ranks: [BTreeMap<u64, (QueueEntry, W)>; RANKS],
    /// For each rank, how many have gone ahead of it in this lane since its last turn.
    passed_over: [u8; RANKS],
}

impl<W> Queues<W> {
    pub fn new() -> Self {
        let (lanes, round_robin, passed_over) = Default::default();
        Self {
            lanes,
            round_robin,
            passed_over,
            are_payments_backed_up: false,
            len: 0,
            calls: [0; 2],
        }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// Returns how many payments wait, or how many other calls.
    pub fn calls(&self, of_payments: bool) -> usize {
        self.calls[usize::from(of_payments)]
    }

    pub fn lane_count(&self) -> usize {
        self.lanes.len()
    }

    pub fn len_of(&self, lane: Lane) -> usize {
        self.lanes.get(&lane).map_or(0, |it| it.ranks.iter().map(BTreeMap::len).sum())
    }

    /// Whether anything waits in the entry's lane and rank.
    pub fn has_queue(&self, entry: QueueEntry) -> bool {
        self.lanes.get(&entry.lane).is_some_and(|it| !it.ranks[entry.rank()].is_empty())
    }

    /// Whether a payment, or an OAuth request that one awaits, waits in the lane.
    pub fn has_payment(&self, lane: Lane) -> bool {
        self.lanes
            .get(&lane)
            .is_some_and(|it| it.ranks[..PAYMENT_RANKS].iter().any(|it| !it.is_empty()))
    }

    pub fn push(&mut self, entry: QueueEntry, waker: W) {
        if !self.has_queue(entry) {
            self.round_robin[entry.rank()].push_back(entry.lane);
        }
        let new = || LaneQueues { ranks: Default::default(), passed_over: [0; RANKS] };
        self.lanes.entry(entry.lane).or_insert_with(new).ranks[entry.rank()]
            .insert(entry.sequence, (entry, waker));
        self.len += 1;
        self.calls[usize::from(entry.is_payment())] += usize::from(!entry.is_oauth());
    }

    pub fn remove(&mut self, entry: QueueEntry) -> Option<W> {
        let (lane, rank) = (entry.lane, entry.rank());
        let queues = self.lanes.get_mut(&lane)?;
        let (_, waker) = queues.ranks[rank].remove(&entry.sequence)?;
        if queues.ranks[rank].is_empty() {
            self.round_robin[rank].retain(|waiting| *waiting != lane);
        }
        if queues.ranks.iter().all(BTreeMap::is_empty) {
            self.lanes.remove(&lane);
        }
        self.len -= 1;
        self.calls[usize::from(entry.is_payment())] -= usize::from(!entry.is_oauth());
        self.are_payments_backed_up &= self.do_payments_wait();
        Some(waker)
    }

    /// Returns the first entry of each queue, in the order in which they may leave, and whether its rank
    /// is owed a turn. Those that are owed one come before all other work.
    pub fn in_order(&self) -> impl Iterator<Item = (QueueEntry, bool)> {
        let firsts = move |ranks: std::ops::Range<usize>| {
            ranks.flat_map(move |rank| {
                self.round_robin[rank].iter().filter_map(move |lane| {
                    let queues = self.lanes.get(lane)?;
                    let (_, &(entry, _)) = queues.ranks[rank].first_key_value()?;
                    let passed_over = queues.passed_over[rank].max(self.passed_over[rank]);
                    Some((entry, passed_over >= MOST_PASSED_OVER))
                })
            })
        };
        let ahead = if self.are_payments_backed_up { 0 } else { PAYMENT_RANKS };
        firsts(0..ahead)
            .chain(firsts(ahead..RANKS).filter(|(_, is_owed)| *is_owed))
            .chain(firsts(ahead..RANKS).filter(|(_, is_owed)| !is_owed))
    }

    /// Removes an entry that is leaving. Its lane goes to the back of its rank.
    pub fn serve(&mut self, entry: QueueEntry) -> Option<W> {
        let (waker, rank) = (self.remove(entry)?, entry.rank());
        if self.has_queue(entry) {
            self.round_robin[rank].retain(|waiting| *waiting != entry.lane);
            self.round_robin[rank].push_back(entry.lane);
        }
        self.are_payments_backed_up |= entry.is_payment() && self.do_payments_wait();
        let is_empty = self.round_robin.each_ref().map(VecDeque::is_empty);
        count_turn(&mut self.passed_over, rank, is_empty);
        if let Some(LaneQueues { ranks, passed_over }) = self.lanes.get_mut(&entry.lane) {
            count_turn(passed_over, rank, ranks.each_ref().map(BTreeMap::is_empty));
        }
        Some(waker)
    }

    fn do_payments_wait(&self) -> bool {
        self.round_robin[..PAYMENT_RANKS].iter().any(|lanes| !lanes.is_empty())
    }
}

fn count_turn(passed_over: &mut [u8; RANKS], served: usize, is_empty: [bool; RANKS]) {
    for (rank, count) in passed_over.iter_mut().enumerate() {
        if rank == served || is_empty[rank] {
            *count = 0;
        } else if rank > served {
            *count = count.saturating_add(1);
        }
    }
}

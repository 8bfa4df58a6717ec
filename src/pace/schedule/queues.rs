//! Holds what waits: in a queue for each class and lane, with the lanes of a class taking turns.

use std::collections::{BTreeMap, HashMap, VecDeque};

use crate::pace::entry::{CLASSES, Lane, Priority, QueueEntry};

/// How many go ahead of a waiting class before it is owed a turn. So it gets a tenth of the rate.
const MOST_PASSED_OVER: u8 = 9;

/// `W` is whatever wakes a waiting call.
pub struct Queues<W> {
    /// The lanes in which anything waits.
    lanes: HashMap<Lane, LaneQueues<W>>,
    /// For each class, the lanes in which it waits, in the order in which they will be served.
    round_robin: [VecDeque<Lane>; CLASSES],
    /// For each class, how many have gone ahead of it in any lane since its last turn.
    passed_over: [u8; CLASSES],
    len: usize,
    /// How many of the entries are calls, and not OAuth requests.
    calls: usize,
}

struct LaneQueues<W> {
    /// For each class, its entries by sequence.
    classes: [BTreeMap<u64, (Priority, W)>; CLASSES],
    /// For each class, how many have gone ahead of it in this lane since its last turn.
    passed_over: [u8; CLASSES],
}

impl<W> Queues<W> {
    pub fn new() -> Self {
        let (lanes, round_robin, passed_over) = Default::default();
        Self { lanes, round_robin, passed_over, len: 0, calls: 0 }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn calls(&self) -> usize {
        self.calls
    }

    pub fn lane_count(&self) -> usize {
        self.lanes.len()
    }

    pub fn len_of(&self, lane: Lane) -> usize {
        self.lanes.get(&lane).map_or(0, |it| it.classes.iter().map(BTreeMap::len).sum())
    }

    /// Whether anything waits in the entry's lane and class.
    pub fn has_queue(&self, QueueEntry { lane, priority, .. }: QueueEntry) -> bool {
        self.lanes.get(&lane).is_some_and(|it| !it.classes[priority.class()].is_empty())
    }

    pub fn push(&mut self, entry: QueueEntry, waker: W) {
        let (QueueEntry { sequence, lane, priority }, class) = (entry, entry.priority.class());
        if !self.has_queue(entry) {
            self.round_robin[class].push_back(lane);
        }
        let new = || LaneQueues { classes: Default::default(), passed_over: [0; CLASSES] };
        self.lanes.entry(lane).or_insert_with(new).classes[class]
            .insert(sequence, (priority, waker));
        self.len += 1;
        self.calls += usize::from(!priority.is_oauth());
    }

    pub fn remove(&mut self, entry: QueueEntry) -> Option<W> {
        let (QueueEntry { sequence, lane, priority }, class) = (entry, entry.priority.class());
        let queues = self.lanes.get_mut(&lane)?;
        let (_, waker) = queues.classes[class].remove(&sequence)?;
        if queues.classes[class].is_empty() {
            self.round_robin[class].retain(|waiting| *waiting != lane);
        }
        if queues.classes.iter().all(BTreeMap::is_empty) {
            self.lanes.remove(&lane);
        }
        self.len -= 1;
        self.calls -= usize::from(!priority.is_oauth());
        Some(waker)
    }

    /// Returns the first entry of each queue, in the order in which they may leave, and whether its class
    /// is owed a turn. Those that are owed one come first.
    pub fn in_order(&self) -> impl Iterator<Item = (QueueEntry, bool)> {
        let firsts = || {
            (0..CLASSES).flat_map(move |class| {
                self.round_robin[class].iter().filter_map(move |&lane| {
                    let queues = self.lanes.get(&lane)?;
                    let (&sequence, &(priority, _)) = queues.classes[class].first_key_value()?;
                    let passed_over = queues.passed_over[class].max(self.passed_over[class]);
                    Some((QueueEntry { sequence, lane, priority }, passed_over >= MOST_PASSED_OVER))
                })
            })
        };
        firsts().filter(|(_, is_owed)| *is_owed).chain(firsts().filter(|(_, is_owed)| !is_owed))
    }

    /// Removes an entry that is leaving. Its lane goes to the back of its class.
    pub fn serve(&mut self, entry: QueueEntry) -> Option<W> {
        let (waker, class) = (self.remove(entry)?, entry.priority.class());
        if self.has_queue(entry) {
            self.round_robin[class].retain(|waiting| *waiting != entry.lane);
            self.round_robin[class].push_back(entry.lane);
        }
        let is_empty = self.round_robin.each_ref().map(VecDeque::is_empty);
        count_turn(&mut self.passed_over, class, is_empty);
        if let Some(LaneQueues { classes, passed_over }) = self.lanes.get_mut(&entry.lane) {
            count_turn(passed_over, class, classes.each_ref().map(BTreeMap::is_empty));
        }
        Some(waker)
    }
}

fn count_turn(passed_over: &mut [u8; CLASSES], served: usize, is_empty: [bool; CLASSES]) {
    for (class, count) in passed_over.iter_mut().enumerate() {
        if class == served || is_empty[class] {
            *count = 0;
        } else if class > served {
            *count = count.saturating_add(1);
        }
    }
}

//! Transactions, and the queue in which they wait for a commit. All of it is in memory and cannot fail.
//!
//! Batches end only between transactions and are committed in order, so a crash leaves a state that existed.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::{Mutex, MutexGuard};

use super::Freed;
use super::lanes::{Lane, Lanes, WriterId, large_tail_bytes};
use crate::format::{SegmentId, Span};
use crate::pool::Signal;
use crate::store::batch::{BatchId, Cut, End};
use crate::store::catalog::{Catalog, Obsolete};

struct Batch {
    id: BatchId,
    started: Instant,
    records: Vec<Bytes>,
    /// The live bytes, after this batch, of each segment that it changed.
    live_bytes: BTreeMap<SegmentId, u32>,
    /// The batch refers to no later byte.
    end: End,
}

struct Queue {
    lanes: Lanes,
    batches: VecDeque<Batch>,
    newest: BatchId,
    /// Whether the newest batch can still grow.
    is_growing: bool,
    record_bytes: usize,
    /// The last batch of the running checkpoint, until its frame is prepared.
    checkpoint: Option<BatchId>,
    last_change: Instant,
    freed: Freed,
}

impl Queue {
    /// Keeps later transactions out of the batches up to `through`.
    fn end_batches(&mut self, through: BatchId) {
        self.is_growing &= through < self.newest;
    }

    /// A new segment starts a new batch. A stream can then be committed up to a segment's end, without
    /// sealing the next one short.
    fn current_batch(&mut self) -> &mut Batch {
        let end = self.lanes.end();
        if !self.is_growing
            || self.batches.back().is_none_or(|batch| batch.end.last_opened != end.last_opened)
        {
            (self.newest, self.is_growing) = (self.newest.next(), true);
            self.batches.push_back(Batch {
                id: self.newest,
                started: Instant::now(),
                records: Vec::new(),
                live_bytes: BTreeMap::new(),
                end: end.clone(),
            });
        }
        let batch = self.batches.back_mut().expect("pushed above");
        batch.end = end;
        batch
    }
}

/// A segment that a frame should not carry.
pub struct ToSeal {
    pub id: SegmentId,
    /// If not, the frame could carry it after all.
    pub is_large: bool,
}

pub struct Writer {
    /// Notified when a segment is closed, and so can be sealed.
    pub segment_closed: Arc<Signal>,
    catalog: Arc<Catalog>,
    queue: Mutex<Queue>,
}

impl Writer {
    pub fn new(catalog: &Arc<Catalog>, before_first: SegmentId) -> Self {
        let queue = Queue {
            lanes: Lanes::new(catalog, before_first),
            batches: VecDeque::new(),
            newest: BatchId::default(),
            is_growing: false,
            record_bytes: 0,
            checkpoint: None,
            last_change: Instant::now(),
            freed: Freed::default(),
        };
        Self { segment_closed: Arc::default(), catalog: catalog.clone(), queue: Mutex::new(queue) }
    }

    /// Exclusive, and never waits for I/O.
    pub fn transaction(&self) -> Transaction<'_> {
        Transaction {
            writer: self,
            queue: self.queue.lock(),
            lane: Lane::default(),
            appended: Vec::new(),
            released: Vec::new(),
            has_closed_segment: false,
            is_for_user: true,
        }
    }

    pub fn idle_for(&self) -> Duration {
        self.queue.lock().last_change.elapsed()
    }

    /// The bytes of the records that wait for a commit.
    pub fn queued_bytes(&self) -> u64 {
        self.queue.lock().record_bytes as u64
    }

    pub(super) fn newest_batch(&self) -> BatchId {
        self.queue.lock().newest
    }

    pub(super) fn is_empty(&self) -> bool {
        self.queue.lock().batches.is_empty()
    }

    /// The newest queued batch of at least this age.
    pub(super) fn batch_older_than(&self, age: Duration) -> Option<BatchId> {
        self.queue
            .lock()
            .batches
            .iter()
            .take_while(|batch| batch.started.elapsed() >= age)
            .last()
            .map(|batch| batch.id)
    }

    pub(super) fn new_segment_id(&self) -> SegmentId {
        self.queue.lock().lanes.new_segment_id()
    }

    /// Chooses the next frame's batches, up to `target`, and closes the segments that must be sealed first:
    /// those of which the frame would carry a large tail, those of one writer, and for a checkpoint all.
    pub(super) fn cut(&self, target: BatchId) -> (Cut, Vec<ToSeal>) {
        let (queue, full) = (&mut *self.queue.lock(), self.catalog.geometry());
        // A frame ends where a checkpoint begins, so that the checkpoint covers whole frames.
        let through = queue.checkpoint.map_or(target, |checkpoint| checkpoint.min(target));
        queue.end_batches(through);
        let mut cut = Cut { through, end: None, live_bytes: BTreeMap::new() };
        for batch in queue.batches.iter().take_while(|batch| batch.id <= through) {
            cut.live_bytes.extend(&batch.live_bytes);
            cut.end = Some(batch.end.clone());
        }
        let (for_checkpoint, mut to_seal) = (queue.checkpoint == Some(through), Vec::new());
        let mut reaches_open_segment = false;
        self.catalog.read(|contents| {
            for (id, segment) in contents.usage.all_unsealed() {
                let (covered_bytes, is_live) = contents.usage.coverage(&cut, id);
                let tail_bytes = covered_bytes.saturating_sub(segment.journaled_bytes());
                let is_large = tail_bytes >= large_tail_bytes(full);
                reaches_open_segment |= tail_bytes > 0 && !segment.is_closed();
                if is_live && (is_large || for_checkpoint || segment.is_for_one_writer && tail_bytes > 0) {
                    queue.lanes.close_if(|open| open == id);
                    to_seal.push(ToSeal { id, is_large });
                }
            }
        });
        if reaches_open_segment {
            queue.lanes.review(full);
        }
        // The caller seals one at a time, and the sealing threads help with the rest.
        if to_seal.len() > 1 {
            self.segment_closed.notify();
        }
        (cut, to_seal)
    }

    /// Takes a cut's batches off the queue. Returns their records, and whether a checkpoint ends with them.
    pub(super) fn take(&self, cut: &Cut) -> (Vec<Bytes>, bool) {
        let (mut queue, mut records) = (self.queue.lock(), Vec::new());
        while let Some(batch) = queue.batches.pop_front_if(|batch| batch.id <= cut.through) {
            queue.record_bytes -= batch.records.iter().map(Bytes::len).sum::<usize>();
            records.extend(batch.records);
        }
        (records, queue.checkpoint.take_if(|batch| *batch == cut.through).is_some())
    }

    /// Gives up the checkpoint that ends with this batch, if there is one.
    pub(super) fn cancel_checkpoint(&self, last: BatchId) {
        self.queue.lock().checkpoint.take_if(|batch| *batch == last);
    }

    /// Takes out of the catalog the segments that the batches up to `committed` have emptied.
    pub(super) fn remove_dead_segments(&self, committed: BatchId) -> Obsolete {
        // With the queue held, no transaction has appended bytes that it has yet to count.
        let mut queue = self.queue.lock();
        let obsolete = self.catalog.remove_dead(committed);
        obsolete.segments.iter().for_each(|(id, _)| queue.freed.add(*id));
        obsolete
    }

    /// The segments that have been taken out so since the last call.
    pub fn take_freed(&self) -> Freed {
        std::mem::take(&mut self.queue.lock().freed)
    }
}

/// Changes that survive a crash together or not at all. Dropped unfinished, it changes nothing.
pub struct Transaction<'a> {
    writer: &'a Writer,
    queue: MutexGuard<'a, Queue>,
    lane: Lane,
    appended: Vec<Span>,
    released: Vec<Span>,
    has_closed_segment: bool,
    is_for_user: bool,
}

impl Transaction<'_> {
    /// Marks it as changing nothing that a user can see, so that it can wait for a safer time to be committed.
    pub fn for_housekeeping(self) -> Self {
        Self { is_for_user: false, ..self }
    }

    /// Says who is about to append this many bytes, so that they can go where that writer's last ones are.
    pub fn for_writer(mut self, writer: WriterId, len_bytes: usize) -> Self {
        self.lane = self.queue.lanes.choose(writer, len_bytes);
        self
    }

    /// Stores bytes right after the previous ones, and says where. They can be read at once.
    pub fn append(&mut self, mut bytes: &[u8]) -> Vec<Span> {
        let first = self.appended.len();
        while !bytes.is_empty() {
            let (span, has_closed_segment) = self.queue.lanes.append(self.lane, bytes);
            self.appended.push(span);
            self.has_closed_segment |= has_closed_segment;
            bytes = &bytes[span.len as usize..];
        }
        self.appended[first..].to_vec()
    }

    /// Where in its segment the next byte will go.
    pub fn offset(&self) -> u32 {
        self.queue.lanes.offset(self.lane) as u32
    }

    /// Marks bytes as dead. A segment with none live is deleted, once that is durable.
    pub fn release(&mut self, span: Span) {
        self.released.push(span);
    }

    /// Marks bytes as live that are in a sealed segment already.
    pub(super) fn claim(&mut self, span: Span) {
        self.appended.push(span);
    }

    /// Queues the transaction. After a crash, `record` comes back in `Recovered::records`.
    pub fn finish(mut self, record: &[u8]) {
        self.queue.record_bytes += record.len();
        self.queue.last_change = Instant::now();
        let batch = self.queue.current_batch();
        batch.records.push(Bytes::copy_from_slice(record));

        let appended = self.appended.iter().map(|span| (span.segment, i64::from(span.len)));
        let released = self.released.iter().map(|span| (span.segment, -i64::from(span.len)));
        self.writer.catalog.count_live(
            batch.id,
            self.is_for_user,
            appended.chain(released),
            |id, live_bytes| {
                batch.live_bytes.insert(id, live_bytes);
            },
        );
        if self.has_closed_segment {
            self.writer.segment_closed.notify();
        }
    }

    /// Ends a batch for a checkpoint of exactly the transactions finished so far, and returns it.
    pub(super) fn end_batch_for_checkpoint(&mut self) -> BatchId {
        assert!(self.queue.checkpoint.is_none(), "a checkpoint is running");
        self.queue.lanes.close_if(|_| true);
        let batch = self.queue.current_batch().id;
        self.queue.end_batches(batch);
        self.queue.checkpoint = Some(batch);
        self.writer.segment_closed.notify();
        batch
    }
}

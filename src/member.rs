//! One member of a pool: its directory, its state, and its own I/O threads and deadlines.
//!
//! A member is known by its label, never by its path. This layer moves whole files and knows nothing of
//! their contents. The layers above decide when a directory is admitted, and what it should hold.

mod buffer;
mod directory;
pub mod disk;
mod heap;
mod posix;
mod queue;
mod retry;
mod slab;
mod state;
mod survey;
mod temporaries;
mod watch;
mod workers;

use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Instant;

use parking_lot::Mutex;

use crate::format::{ErrorCounts, FileName, Incarnation, MemberRecord, Slot};
pub use buffer::{Buffer, PAGE_BYTES};
pub use directory::{BallastRoom, Directory, Interference};
use disk::DirStat;
pub use disk::{Access, Host};
pub use heap::limit_free_heap;
pub use posix::Posix;
pub use queue::{IoQueue, Patience, allowance, ask, gather, no_answer};
pub use retry::{
    is_bad_medium, is_confined, is_denied, is_full, is_shortage, is_stale, read_fully, uninterrupted,
};
pub use state::{Foreign, Observation, State, Unfit};
pub use survey::{PathStat, Survey};
pub use temporaries::{Identity, Temporaries};
pub use watch::Watch;
pub use workers::{Workers, note_progress};

/// One stay of a member in the pool, from its admission until it is admitted anew. A write that it
/// acknowledged counts only within that session. The number comes from the counter that numbers files, so
/// it also tells which files are older than the admission.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Session(pub u64);

pub struct Member {
    pub slot: Slot,
    pub queue: Arc<IoQueue>,
    pub temporaries: Temporaries,
    inner: Mutex<Inner>,
    /// Held for the whole of a poll, and so across I/O.
    watch: Mutex<Watch>,
    pending_polls: AtomicUsize,
}

struct Inner {
    record: MemberRecord,
    state: State,
    directory: Option<Arc<Directory>>,
    session: Session,
    /// The directory that last served as this member, whether or not it is still open.
    served: Option<DirStat>,
    /// When the blank directory at its path is due to be labelled.
    relabel_at: Option<Instant>,
    /// `None` for a member that has been added and not seen yet, whose arrival is no news.
    was_reported_online: Option<bool>,
}

impl Inner {
    fn observe(&mut self, observation: Observation) {
        self.state = std::mem::replace(&mut self.state, State::Missing).after(observation);
    }
}

/// Counts a poll from when it is queued until it has run or been discarded, so that polls do not pile up
/// on a member that hangs.
pub struct PendingPoll(Arc<Member>);

impl PendingPoll {
    pub fn new(member: &Arc<Member>) -> Self {
        member.pending_polls.fetch_add(1, Relaxed);
        Self(member.clone())
    }

    pub fn member(&self) -> &Arc<Member> {
        &self.0
    }
}

impl Drop for PendingPoll {
    fn drop(&mut self) {
        self.0.pending_polls.fetch_sub(1, Relaxed);
    }
}

impl Member {
    pub fn new(slot: Slot, record: MemberRecord, queue: Arc<IoQueue>) -> Arc<Self> {
        let inner = Inner {
            record,
            state: State::Missing,
            directory: None,
            session: Session(0),
            served: None,
            relabel_at: None,
            was_reported_online: Some(true),
        };
        Arc::new(Self {
            slot,
            queue,
            temporaries: Temporaries::default(),
            inner: Mutex::new(inner),
            watch: Mutex::new(Watch::new()),
            pending_polls: AtomicUsize::new(0),
        })
    }

    pub fn record(&self) -> MemberRecord {
        self.inner.lock().record.clone()
    }

    /// Its path, or its number where the path is not known.
    pub fn name(&self) -> PathBuf {
        self.record().path.unwrap_or_else(|| format!("number {}", self.slot.0 + 1).into())
    }

    pub fn incarnation(&self) -> Incarnation {
        self.inner.lock().record.incarnation
    }

    pub fn errors(&self) -> ErrorCounts {
        self.inner.lock().record.errors
    }

    pub fn count_error(&self, counter: impl FnOnce(&mut ErrorCounts) -> &mut u64) {
        let mut inner = self.inner.lock();
        let count = counter(&mut inner.record.errors);
        *count = count.saturating_add(1);
    }

    /// The queue does the timing, and so has the last word on whether the member answers.
    pub fn state(&self) -> State {
        let state = self.inner.lock().state.clone();
        if self.queue.is_left_out() { state.after(Observation::TimedOut) } else { state }
    }

    pub fn observe(&self, observation: Observation) {
        self.inner.lock().observe(observation);
    }

    pub fn is_online(&self) -> bool {
        !self.queue.is_left_out() && self.inner.lock().state.is_online()
    }

    pub fn is_full(&self) -> bool {
        matches!(self.inner.lock().state, State::Online { is_full: true, .. })
    }

    pub fn is_open(&self) -> bool {
        self.inner.lock().directory.is_some()
    }

    /// Whether a read is worth trying, if only as a last resort.
    pub fn is_reachable(&self) -> bool {
        self.is_open() && !self.queue.is_stuck()
    }

    pub fn session(&self) -> Session {
        self.inner.lock().session
    }

    pub fn directory(&self) -> io::Result<Arc<Directory>> {
        self.inner.lock().directory.clone().ok_or_else(|| Interference::Gone.into())
    }

    /// Its sorted listing as far as is known without asking the disk. Empty if it is not open.
    pub fn known_files(&self) -> Vec<FileName> {
        let mut files = self.directory().map(|directory| directory.known_files()).unwrap_or_default();
        files.extend(self.temporaries.whole_files());
        files.sort_unstable();
        files
    }

    /// The directory that last served as this member.
    pub fn served(&self) -> Option<DirStat> {
        self.inner.lock().served
    }

    pub fn relabel_at(&self) -> Option<Instant> {
        self.inner.lock().relabel_at
    }

    pub fn set_relabel_at(&self, due: Option<Instant>) {
        self.inner.lock().relabel_at = due;
    }

    /// Its state, if it has gone offline or come back since this was last asked.
    pub fn take_change(&self) -> Option<State> {
        let state = self.state();
        let reported = &mut self.inner.lock().was_reported_online;
        let was_online =
            (reported.is_some() || state.is_online()).then(|| reported.replace(state.is_online()))??;
        (was_online != state.is_online()).then_some(state)
    }

    pub fn expect_arrival(&self) {
        self.inner.lock().was_reported_online = None;
    }

    /// Starts a session on `directory`. Returns the previous directory, to be dropped with no lock held.
    #[must_use]
    pub fn attach(
        &self,
        directory: Arc<Directory>,
        session: Session,
        state: State,
    ) -> Option<Arc<Directory>> {
        let mut inner = self.inner.lock();
        inner.record.incarnation = directory.label().incarnation;
        directory.mount_point().clone_into(&mut inner.record.mount_point);
        (inner.session, inner.served) = (session, Some(directory.stat()));
        inner.observe(Observation::Examined(state));
        inner.directory.replace(directory)
    }

    /// Closes the directory, because an examination found `state`. Call it on the member's queue.
    pub fn detach(&self, state: State) {
        let mut inner = self.inner.lock();
        inner.observe(Observation::Examined(state));
        let directory = inner.directory.take();
        drop(inner);
        directory.inspect(|directory| directory.release());
    }

    /// Stops writes to the member at once. It touches no file, so any thread may call it.
    pub fn fence(&self) {
        self.inner.lock().directory.as_ref().inspect(|directory| directory.fence());
    }

    /// Closes the member for good, after any poll that might reopen it. Call it on the member's queue.
    pub fn retire(&self) {
        self.poll(|_| self.detach(State::Missing));
    }

    /// Stops writes at once, and leaves the closing, which can hang, to the member's queue.
    pub fn retire_later(self: Arc<Self>) {
        self.fence();
        self.queue.clone().submit(move || self.retire());
    }

    /// Runs a poll, once no other is running. Call it on the member's queue.
    pub fn poll<T>(&self, poll: impl FnOnce(&mut Watch) -> T) -> T {
        poll(&mut workers::lock_patiently(&self.watch))
    }

    pub fn pending_polls(&self) -> usize {
        self.pending_polls.load(Relaxed)
    }

    /// Reads a file, or its first `limit_bytes`, from the medium. It waits for the member's queue.
    pub fn read_file(self: &Arc<Self>, name: FileName, limit_bytes: usize) -> io::Result<Vec<u8>> {
        let (member, name) = (self.clone(), self.temporaries.stored_name(name));
        ask(&self.queue, move || member.directory()?.read_file(name, Access::Medium, limit_bytes))
    }

    /// Runs an operation whose failure, other than for lack of space, takes the member offline.
    /// Call it on the member's queue.
    pub fn operate<T>(
        &self,
        operation: impl FnOnce(&Directory) -> io::Result<T>,
    ) -> io::Result<(T, Session)> {
        let inner = self.inner.lock();
        let online = inner.directory.clone().filter(|_| inner.state.is_online());
        let session = inner.session;
        drop(inner);
        let directory =
            online.ok_or_else(|| io::Error::new(ErrorKind::NotConnected, "the member is offline"))?;
        let result = operation(&directory).inspect_err(|error| self.note_failure(&directory, session, error));
        if directory.take_ballast_use() {
            self.observe(Observation::OutOfRoom);
        }
        Ok((result?, session))
    }

    fn note_failure(&self, directory: &Directory, session: Session, error: &io::Error) {
        if directory::Superseded::is(error) {
            return;
        }
        if is_full(error) {
            return self.observe(Observation::OutOfRoom);
        }
        // A call that races with `rm -rf` fails with some ordinary error. The directory knows the real cause.
        let cause = Interference::of(error).or_else(|| Interference::of(&directory.verify().err()?));
        let vanished = error.kind() == ErrorKind::NotFound;
        let cause = cause.or(vanished.then_some(Interference::Disturbed));
        let mut inner = self.inner.lock();
        if inner.session != session || !inner.state.is_online() {
            return;
        }
        inner.observe(Observation::WriteFailed(
            cause.map_or_else(|| State::of_error(error), State::Disturbed),
        ));
        if matches!(inner.state, State::Failing(_)) {
            inner.record.errors.write = inner.record.errors.write.saturating_add(1);
        }
        drop(inner);
        directory.fence();
        if cause.is_some() {
            directory.release();
        }
    }
}

//! The members as a group: which there are, finding them, and writing to enough of them.
//!
//! This layer knows nothing of segments or the journal. Without a quorum of members online it lets nothing be
//! written.

mod candidates;
mod create;
mod discovery;
mod formers;
mod lifecycle;
mod members;
mod options;
mod paths;
mod quorum;
mod shape;
mod signal;
mod verdict;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

pub use candidates::Blank;
pub use create::{CreateOptions, Created, create};
pub use discovery::{Discovery, Finding, Found};
pub use formers::{Formers, Keep};
pub use lifecycle::Lifecycle;
pub use members::{Ack, Members, slots_of};
pub use options::{Event, Options, Safeguard, StateChoice};
pub use paths::{check_apart, check_mount_point};
pub use quorum::Quorum;
pub use shape::choose_geometry;
pub use signal::Signal;
pub use verdict::{Verdict, is_second_mounts_root, judge};

use crate::format::{Epoch, Geometry, Membership, Origin, PoolId, QuorumRule, SlotSet};
use crate::member::{self, Host, IoQueue, Member, Patience, Session};

/// How long closing waits for each member to let go of its files.
const RELEASE_PATIENCE: Duration = Duration::from_secs(2);

/// An open pool. The public fields never change, or guard their own state.
pub struct Pool {
    pub host: Arc<dyn Host>,
    pub options: Options,
    pub origin: Origin,
    /// In a read-only pool, the last epoch that wrote.
    pub epoch: Epoch,
    pub members: Arc<Members>,
    pub formers: Formers,
    pub lifecycle: Arc<Lifecycle>,
    pub quorum: Quorum,
    /// Numbers this epoch's files, incarnations and sessions.
    next_number: AtomicU64,
}

impl Pool {
    /// There is one of `members` for each slot, vacant or not, in order.
    pub fn new(
        host: Arc<dyn Host>,
        options: Options,
        origin: Origin,
        epoch: Epoch,
        membership: Membership,
        members: Vec<Arc<Member>>,
    ) -> Self {
        let (members, lifecycle) =
            (Arc::new(Members::new(membership, members)), Arc::new(Lifecycle::new(options.read_only)));
        Self {
            host,
            origin,
            epoch,
            quorum: Quorum::new(members.clone(), lifecycle.clone(), &options),
            members,
            formers: Formers::default(),
            lifecycle,
            next_number: AtomicU64::new(epoch.first_number()),
            options,
        }
    }

    pub fn take_number(&self) -> u64 {
        self.next_number.fetch_add(1, Relaxed)
    }

    pub fn new_session(&self) -> Session {
        Session(self.take_number())
    }

    /// Whether this mount or an earlier one can have given out the number.
    pub fn has_given_out(&self, number: u64) -> bool {
        number < self.next_number.load(Relaxed)
    }

    pub fn new_queue(&self) -> Arc<IoQueue> {
        self.options.new_queue()
    }

    pub fn id(&self) -> PoolId {
        self.origin.pool
    }

    /// Of a full segment, for those that are begun now.
    pub fn geometry(&self) -> Geometry {
        self.members.geometry()
    }

    pub fn rule(&self) -> QuorumRule {
        self.members.rule()
    }

    /// These slots, if they are so few that all could be lost.
    pub fn if_too_few(&self, holders: SlotSet) -> Option<SlotSet> {
        self.rule().is_too_few(holders).then_some(holders)
    }

    /// Stops all writes, ends every wait for a member, and lets go of the members that still answer.
    /// Returns false if the pool was closed already.
    pub fn close(&self) -> bool {
        if !self.lifecycle.close() {
            return false;
        }
        let members = [self.members.all(), self.members.departed(), self.formers.take_all()].concat();
        members.iter().for_each(|member| member.fence());
        let job = |member: &Arc<Member>| {
            let member = member.clone();
            (member.queue.clone(), move || member.retire())
        };
        member::gather(members.iter().map(job).collect(), Patience::Limited(RELEASE_PATIENCE));
        members.iter().for_each(|member| member.queue.close());
        true
    }
}

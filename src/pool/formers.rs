//! Former members: directories that filled a slot before, and may have files that its member still lacks.
//!
//! A member that was replaced by mistake turns up again, or an original comes back over the blank that stood
//! in for it. Such a directory is read as a last resort, and never written.

use std::collections::BTreeSet;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::format::{FileName, MemberRecord, Slot, SlotSet, is_listed};
use crate::member::{Directory, IoQueue, Member, Observation, Session, State};

/// Of those that are kept [`Keep::UntilComplete`]. The user bounds the others.
const MAX_PER_SLOT: usize = 8;

/// How long a former member stays open.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Keep {
    /// Until the slot's member has all its files, so that the disk can then be taken out.
    UntilComplete,
    /// The user has named it. It may have good copies of files whose damage nobody has found yet.
    UntilClosed,
}

struct Former {
    member: Arc<Member>,
    /// In order.
    files: Vec<FileName>,
    /// Those that have turned out to be missing or damaged.
    bad: BTreeSet<FileName>,
    keep: Keep,
}

/// Oldest first.
#[derive(Default)]
pub struct Formers(Mutex<Vec<Former>>);

impl Formers {
    /// Keeps a member that has just been replaced, with its sorted listing.
    pub fn keep(&self, member: Arc<Member>, files: Vec<FileName>, keep: Keep) {
        member.fence();
        member.observe(Observation::Replaced);
        let mut formers = self.0.lock();
        let is_alike =
            |former: &Former| former.member.slot == member.slot && former.keep == Keep::UntilComplete;
        // The oldest is most likely the original, and the newest the least complete.
        let surplus = formers
            .iter()
            .rposition(is_alike)
            .filter(|_| formers.iter().filter(|former| is_alike(former)).count() >= MAX_PER_SLOT);
        let surplus = surplus.map(|at| formers.remove(at).member);
        formers.push(Former { member, files, bad: BTreeSet::new(), keep });
        drop(formers);
        surplus.into_iter().for_each(Member::retire_later);
    }

    /// Keeps an open directory, with its sorted listing.
    pub fn keep_directory(
        &self,
        record: MemberRecord,
        queue: Arc<IoQueue>,
        directory: Arc<Directory>,
        files: Vec<FileName>,
        keep: Keep,
    ) {
        let member = Member::new(directory.label().slot, record, queue);
        drop(member.attach(directory, Session(0), State::Former));
        self.keep(member, files, keep);
    }

    /// Removes those that are not needed once these slots are complete. The caller must retire them.
    #[must_use]
    pub fn take_unneeded(&self, complete: SlotSet) -> Vec<Arc<Member>> {
        let is_unneeded = |former: &mut Former| {
            former.keep == Keep::UntilComplete && complete.contains(former.member.slot.index())
        };
        self.0.lock().extract_if(.., is_unneeded).map(|former| former.member).collect()
    }

    #[must_use]
    pub(super) fn take_all(&self) -> Vec<Arc<Member>> {
        self.0.lock().drain(..).map(|former| former.member).collect()
    }

    pub fn all(&self) -> Vec<Arc<Member>> {
        self.0.lock().iter().map(|former| former.member.clone()).collect()
    }

    /// The former members that have the file which `name` gives for their slot.
    pub fn holding(&self, name: impl Fn(Slot) -> Option<FileName>) -> Vec<Arc<Member>> {
        let has_it = |former: &&Former| {
            name(former.member.slot)
                .is_some_and(|name| is_listed(&former.files, name) && !former.bad.contains(&name))
        };
        self.0.lock().iter().filter(has_it).map(|former| former.member.clone()).collect()
    }

    /// Enters a new sorted listing. Returns false if the member is no former one.
    pub fn set_files(&self, member: &Member, files: Vec<FileName>) -> bool {
        self.update(member, |former| (former.files, former.bad) = (files, BTreeSet::new()))
    }

    /// Stops a file from being read. Returns false if the member is no former one.
    pub fn note_bad_file(&self, member: &Member, name: FileName) -> bool {
        self.update(member, |former| _ = former.bad.insert(name))
    }

    fn update(&self, member: &Member, change: impl FnOnce(&mut Former)) -> bool {
        let mut formers = self.0.lock();
        let former = formers.iter_mut().find(|former| std::ptr::eq(&*former.member, member));
        former.map(change).is_some()
    }
}

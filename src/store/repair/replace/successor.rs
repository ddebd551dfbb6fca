//! Opening the directory that is to take over a slot. It counts for nothing until a root records it.

use std::io::ErrorKind;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use crate::error::{Error, Refusal, Result};
use crate::format::{FileName, Incarnation, Label, MemberRecord, SavedReplace, Slot};
use crate::member::{self, Directory, Member, Patience, State, Survey};
use crate::pool::{self, Pool, Verdict};
use crate::store::catalog::Catalog;
use crate::store::watch::Labeller;

/// A successor that takes longer to close gives up its lock when it answers again.
const RELEASE_PATIENCE: Duration = Duration::from_secs(1);

pub struct Successor {
    pub member: Arc<Member>,
    /// Its sorted listing, from when it was opened.
    pub files: Vec<FileName>,
}

/// Opens a labelled directory, unless a process is using it.
fn lock(pool: &Pool, survey: &Survey, label: Label) -> Result<Directory> {
    // If the user named it in mounting, it was taken for a former member, and locked.
    let formers = pool.formers.all().into_iter().filter_map(|former| former.directory().ok());
    formers.filter(|former| former.label() == label).for_each(|former| former.release());

    let locked = Directory::open(pool.host.clone(), survey, label)
        .and_then(|directory| directory.lock(true).map(|()| directory));
    locked.map_err(|error| match error.kind() {
        ErrorKind::WouldBlock => Error::Busy { path: survey.path.clone(), pool: pool.id() },
        _ => Error::io(&survey.path, error),
    })
}

pub struct Successors {
    pool: Arc<Pool>,
    catalog: Arc<Catalog>,
    labeller: Arc<Labeller>,
    /// It is no member yet, so closing the pool does not close it.
    open: Mutex<Option<Arc<Member>>>,
}

impl Successors {
    pub fn new(pool: &Arc<Pool>, catalog: &Arc<Catalog>, labeller: &Arc<Labeller>) -> Self {
        Self {
            pool: pool.clone(),
            catalog: catalog.clone(),
            labeller: labeller.clone(),
            open: Mutex::new(None),
        }
    }

    /// Labels `path` as the slot's next incarnation.
    pub(super) fn label(&self, slot: Slot, path: &Path) -> Result<Successor> {
        let (pool, labeller) = (self.pool.clone(), self.labeller.clone());
        self.open(slot, path, move |successor, survey, verdict| {
            let path = survey.path.clone();
            let io_error = |error| Error::io(&path, error);
            if let Verdict::Refused(state) = verdict {
                return Err(Refusal::Occupied { path, why: state.describe(&successor.record()) }.into());
            }
            if let Some(why) = labeller.lack_of_room(successor, &survey, true).map_err(io_error)? {
                return Err(Refusal::Unfit { path, why }.into());
            }
            // It may be a live member under another path, or part of a copy that is mounted.
            drop(survey.label.ok().map(|label| lock(&pool, &survey, label)).transpose()?);
            labeller.label(successor, survey).map_err(io_error)
        })
    }

    /// Opens the directory that an earlier mount labelled. Whatever else is at its path is left untouched.
    pub(super) fn reopen(&self, saved: &SavedReplace) -> Result<Successor> {
        pool::check_mount_point(&self.pool.options, [saved.path.as_path()])?;
        let (pool, catalog, incarnation) = (self.pool.clone(), self.catalog.clone(), saved.incarnation);
        self.open(saved.slot, &saved.path, move |successor, survey, verdict| {
            let label = match verdict {
                Verdict::Ours(label) if label.incarnation == incarnation => label,
                _ => return Err(Refusal::SuccessorIsGone.into()),
            };
            let directory = lock(&pool, &survey, label)?;
            catalog.admit(successor, Arc::new(directory), &survey.files, State::ONLINE);
            Ok(survey.files)
        })
    }

    /// Fails if the slot has had a new directory since the successor was labelled. Incarnations only rise.
    pub(super) fn check_rank(&self, saved: &SavedReplace) -> Result<()> {
        let member = self.pool.members.get(saved.slot);
        if member.incarnation() < saved.incarnation {
            Ok(())
        } else {
            Err(Refusal::MemberWasExchanged(member.name()).into())
        }
    }

    /// Forgets the successor, which is now a member.
    pub(super) fn hand_over(&self) {
        *self.open.lock() = None;
    }

    /// Closes the successor, if one is open, and ends every wait for it.
    pub(super) fn release(&self) {
        let Some(successor) = self.open.lock().take() else { return };
        let queue = successor.queue.clone();
        successor.fence();
        member::gather(
            vec![(queue.clone(), move || successor.retire())],
            Patience::Limited(RELEASE_PATIENCE),
        );
        queue.close();
    }

    /// Has `admit` start a session on what is at `path`, and return its files. It runs on the successor's queue.
    fn open(
        &self,
        slot: Slot,
        path: &Path,
        admit: impl FnOnce(&Member, Survey, Verdict) -> Result<Vec<FileName>> + Send + 'static,
    ) -> Result<Successor> {
        // The user has chosen the path, so any mount point and any copy of this member will do.
        let record = MemberRecord {
            incarnation: Incarnation(0),
            path: Some(path.to_owned()),
            mount_point: "/".into(),
            errors: Default::default(),
        };
        let member = Member::new(slot, record.clone(), self.pool.new_queue());
        *self.open.lock() = Some(member.clone());
        // A pool that closes after this finds it there.
        self.pool.lifecycle.check_writable()?;

        let (pool, root, successor) = (self.pool.clone(), self.catalog.root(), member.clone());
        let open = move || {
            let path = successor.name();
            let io_error = |error| Error::io(&path, error);
            let survey = Survey::take(&*pool.host, &path).map_err(io_error)?;
            let verdict = pool::judge(&pool, &root.history, &survey, slot, &record).map_err(io_error)?;
            successor.poll(|_| pool.lifecycle.check_open().and_then(|()| admit(&successor, survey, verdict)))
        };
        let files =
            member::ask(&member.queue, move || Ok(open())).map_err(|error| Error::io(path, error))??;
        Ok(Successor { member, files })
    }
}

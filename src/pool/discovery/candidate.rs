//! Inspecting the paths where a member might be: what is there, its newest root, and its lock.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::format::{FileName, Label, Origin, Root, Trail};
use crate::member::{self, Directory, Foreign, Host, IoQueue, Patience, Survey};
use crate::pool::Options;
use crate::pool::verdict::{read_newest_root, read_trail};

/// A path that was inspected.
pub struct Candidate {
    pub path: PathBuf,
    pub is_named: bool,
    pub queue: Arc<IoQueue>,
    pub inspection: io::Result<Inspection>,
}

pub struct Inspection {
    pub survey: Survey,
    pub root: Option<Arc<Root>>,
    pub damaged_root: Option<FileName>,
    pub trail: Trail,
    /// Locked, if it has a label. `None` if another process holds it.
    pub directory: Option<Directory>,
}

impl Inspection {
    pub fn take(host: Arc<dyn Host>, path: &Path, exclusive: bool) -> io::Result<Self> {
        let mut survey = Survey::take(&*host, path)?;
        let (mut root, mut damaged_root, mut directory) = (None, None, None);
        if let Ok(label) = survey.label {
            let locker = Directory::open(host.clone(), &survey, label)?;
            match locker.lock(exclusive) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                locked => {
                    locked?;
                    // Its last user may have changed it between the listing and the lock.
                    survey = Survey::take(&*host, path)?;
                    let fresh = Directory::open(host.clone(), &survey, label)?;
                    fresh.take_lock_from(&locker);
                    (root, damaged_root) = read_newest_root(&*host, &survey, label.origin)?;
                    directory = Some(fresh);
                }
            }
        }
        let trail =
            if directory.is_some() { read_trail(&*host, &survey, root.as_ref())? } else { Trail::default() };
        Ok(Self { survey, root: root.map(Arc::new), damaged_root, trail, directory })
    }
}

impl Candidate {
    pub fn label(&self) -> Option<Label> {
        self.inspection.as_ref().ok()?.survey.label.ok()
    }

    /// Whether its own root records it at this path. If so, it is no copy and has not been moved.
    pub fn is_where_it_was(&self) -> bool {
        let root = self.inspection.as_ref().ok().and_then(|inspection| inspection.root.as_ref());
        let record = root.zip(self.label()).and_then(|(root, label)| root.members.get(label.slot.index()));
        record.is_some_and(|record| record.path.as_ref() == Some(&self.path))
    }

    /// What was seen, if it is an unlocked member of this pool.
    pub fn member_of(&self, origin: Origin) -> Option<(Label, &Inspection)> {
        let inspection = self.inspection.as_ref().ok().filter(|inspection| inspection.directory.is_some())?;
        Some((self.label().filter(|label| label.origin == origin)?, inspection))
    }
}

pub fn inspect(
    host: &Arc<dyn Host>,
    paths: Vec<PathBuf>,
    is_named: bool,
    options: &Options,
) -> Vec<Candidate> {
    let queues: Vec<_> = paths.iter().map(|_| options.new_queue()).collect();
    let job = |(path, queue): (&PathBuf, &Arc<IoQueue>)| {
        let (host, path, exclusive) = (host.clone(), path.clone(), !options.read_only);
        (queue.clone(), move || Inspection::take(host, &path, exclusive))
    };
    // Drives wake one by one, so each gets the whole timeout.
    let inspections = member::gather(paths.iter().zip(&queues).map(job).collect(), Patience::Unhurried);
    let candidate = |((path, queue), inspection): ((_, _), Option<_>)| Candidate {
        path,
        is_named,
        queue,
        inspection: inspection.unwrap_or_else(|| Err(member::no_answer())),
    };
    paths.into_iter().zip(queues).zip(inspections).map(candidate).collect()
}

/// Why a directory is not taken as a member.
pub fn why_not_member(candidate: &Candidate, origin: Origin, root: &Root) -> Foreign {
    let inspection = match &candidate.inspection {
        Ok(inspection) => inspection,
        Err(error) => return Foreign::Unreadable(error.to_string()),
    };
    match inspection.survey.label {
        Err(why) => Foreign::Elsewhere(why),
        Ok(label) if label.origin != origin => Foreign::OtherPool,
        Ok(_) if root.history.has_diverged_from(&inspection.trail) => Foreign::Diverged,
        Ok(label) if root.membership.standing(label.slot).has_removed(label.incarnation) => Foreign::Removed,
        Ok(label) if label.incarnation < root.members[label.slot.index()].incarnation => Foreign::Replaced,
        Ok(_) => Foreign::SecondCopy,
    }
}

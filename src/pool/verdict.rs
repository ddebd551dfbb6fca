//! Deciding whether a directory is a member, a blank or somebody else's. Nothing is written.
//!
//! Whatever is not provably ours is left untouched, and a failure to read proves nothing.

use std::io::{self, ErrorKind};
use std::path::Path;

use super::{Pool, Safeguard};
use crate::format::{
    FileName, History, Label, MAX_ROOT_BYTES, MemberRecord, NoLabel, Origin, Root, Slot, Trail, scan_journal,
};
use crate::member::{self, Foreign, Host, State, Survey};
use crate::text::printable;

const MAX_ROOTS_TRIED: usize = 4;
/// More than a journal can hold.
const MAX_SCANNED_BYTES: usize = 512 << 20;

pub enum Verdict {
    /// The member itself, perhaps out of date.
    Ours(Label),
    /// Nothing, or only remains of our own files.
    Blank,
    Refused(State),
}

impl From<Foreign> for Verdict {
    fn from(why: Foreign) -> Self {
        Self::Refused(State::Foreign(why))
    }
}

/// Judges what is at the path of a slot's member, in a pool that is open.
pub fn judge(
    pool: &Pool,
    history: &History,
    survey: &Survey,
    slot: Slot,
    record: &MemberRecord,
) -> io::Result<Verdict> {
    let label = match survey.label {
        Ok(label) => label,
        Err(why) => return Ok(judge_unlabelled(survey, why, history, &record.mount_point)),
    };
    if label.origin != pool.origin {
        return Ok(Foreign::OtherPool.into());
    }
    if label.slot != slot {
        return Ok(Foreign::OtherSlot.into());
    }
    if pool.members.standing(slot).has_removed(label.incarnation) {
        return Ok(Foreign::Removed.into());
    }
    if label.incarnation < record.incarnation && !pool.options.keeps(Safeguard::TakeBackOriginal) {
        return Ok(Foreign::Replaced.into());
    }
    if !pool.has_given_out(label.incarnation.0) && !pool.options.read_only {
        return Ok(Foreign::OtherMount.into());
    }
    let (root, _) = read_newest_root(&*pool.host, survey, pool.origin)?;
    let trail = read_trail(&*pool.host, survey, root.as_ref())?;
    if history.has_diverged_from(&trail) || survey.files.iter().any(|&name| is_second_mounts_root(pool, name))
    {
        return Ok(Foreign::Diverged.into());
    }
    Ok(Verdict::Ours(label))
}

/// Every mount claims a counter above all that it sees, so a root with such a counter was written after ours.
pub fn is_second_mounts_root(pool: &Pool, name: FileName) -> bool {
    let is_later = matches!(name, FileName::Root { epoch, .. } if epoch != pool.epoch && epoch.counter >= pool.epoch.counter);
    is_later && !pool.options.read_only
}

/// Judges a directory without a valid label, which was last seen under the mount point `mounted_on`.
pub fn judge_unlabelled(survey: &Survey, why: NoLabel, history: &History, mounted_on: &Path) -> Verdict {
    let names = survey.files.iter().chain(&survey.filed_sample);
    let mut epochs = names.filter(|name| !matches!(name, FileName::Claim(_))).filter_map(FileName::epoch);
    let has_data = epochs.clone().next().is_some();
    match &survey.stranger {
        _ if matches!(why, NoLabel::Newer { .. }) => Foreign::NewerFormat(why).into(),
        _ if !has_data && !survey.path_stat.mount_point.starts_with(mounted_on) => {
            Verdict::Refused(State::Unmounted)
        }
        Some(name) => Foreign::OtherFiles(printable(name)).into(),
        None if epochs.any(|epoch| !history.includes(epoch)) => Foreign::OtherPoolsFiles.into(),
        None if why == NoLabel::Damaged && !has_data => Foreign::OtherLabel.into(),
        None => Verdict::Blank,
    }
}

/// The work that a directory shows, in its newest `root`, its names and the frames that the root does not cover.
pub fn read_trail(host: &dyn Host, survey: &Survey, root: Option<&Root>) -> io::Result<Trail> {
    let (mut trail, mut left_bytes) =
        (Trail::new(root.map(|root| &root.history), &survey.files), MAX_SCANNED_BYTES);
    for &name in survey.files.iter().rev() {
        let FileName::Journal { epoch, first, .. } = name else { continue };
        if root.is_some_and(|root| first <= root.sequence) {
            continue;
        }
        let bytes = match survey.read_file(host, name, left_bytes) {
            Err(error) if member::is_bad_medium(&error) => continue,
            read => read?,
        };
        left_bytes -= bytes.len();
        if let Some(last) = scan_journal(epoch, &bytes).into_iter().map(|(frame, _)| frame).max() {
            trail.note_frame(epoch, last);
        }
    }
    Ok(trail)
}

/// A directory's newest intact root, under its name or a temporary one, and the name of a newer one that is
/// damaged.
pub fn read_newest_root(
    host: &dyn Host,
    survey: &Survey,
    origin: Origin,
) -> io::Result<(Option<Root>, Option<FileName>)> {
    let read = |name, limit_bytes| match survey.read_file(host, name, limit_bytes) {
        Err(error) if member::is_bad_medium(&error) => Ok(Vec::new()),
        read => read,
    };
    let (mut newest, mut damaged) = (None, None);
    for &name in
        survey.files.iter().rev().filter(|name| matches!(name, FileName::Root { .. })).take(MAX_ROOTS_TRIED)
    {
        newest = Root::decode(&read(name, MAX_ROOT_BYTES)?, origin).filter(|root| root.name() == name);
        if newest.is_some() {
            break;
        }
        damaged = damaged.or(Some(name));
    }
    for &name in survey.files.iter().filter(|name| matches!(name, FileName::Temporary(..))) {
        // A temporary that has vanished, or may not be read, belongs to some other process.
        let is_root = match read(name, 8) {
            Err(error) if error.kind() == ErrorKind::NotFound || member::is_denied(&error) => false,
            start => Root::could_start_with(&start?),
        };
        if is_root && let Some(root) = Root::decode(&read(name, MAX_ROOT_BYTES)?, origin) {
            newest = newest.into_iter().chain([root]).max_by_key(Root::name);
        }
    }
    Ok((newest, damaged))
}

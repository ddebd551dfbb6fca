//! Examining the path of a member that is not online, and admitting what is there if it is ours or blank.
//!
//! All of it runs on the member's queue, within a poll.

use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use super::{Labeller, Poll};
use crate::format::{Goal, Label, MemberRecord, NoLabel};
use crate::member::{
    self, Directory, Interference, Member, Observation, PathStat, State, Survey, Unfit, Watch,
};
use crate::pool::{self, Keep, Pool, Verdict};
use crate::store::catalog::Catalog;
use crate::store::read::Damage;

const BEING_EMPTIED: State = State::Disturbed(Interference::Disturbed);

pub struct Admission {
    pool: Arc<Pool>,
    catalog: Arc<Catalog>,
    damage: Arc<Damage>,
    labeller: Arc<Labeller>,
}

impl Admission {
    pub fn new(
        pool: &Arc<Pool>,
        catalog: &Arc<Catalog>,
        damage: &Arc<Damage>,
        labeller: &Arc<Labeller>,
    ) -> Self {
        Self {
            pool: pool.clone(),
            catalog: catalog.clone(),
            damage: damage.clone(),
            labeller: labeller.clone(),
        }
    }

    pub(super) fn try_to_admit(&self, member: &Member, watch: &mut Watch, poll: Poll) {
        let record = member.record();
        let Some(path) = &record.path else { return };
        if poll == Poll::Routine && !watch.take_retry(member.state().is_suspect()) {
            return;
        }
        if let Err(error) = self.examine(member, watch, poll, path, &record) {
            member.set_relabel_at(None);
            member.observe(Observation::Examined(State::of_error(&error)));
        }
    }

    fn examine(
        &self,
        member: &Member,
        watch: &mut Watch,
        poll: Poll,
        path: &Path,
        record: &MemberRecord,
    ) -> io::Result<()> {
        let (pool, started) = (&self.pool, Instant::now());
        let path_stat = PathStat::take(&*pool.host, path)?;
        if !self.keeps_pace(member, started) {
            return Ok(());
        }
        let has_changed = watch.note_path(path_stat, started);
        if !has_changed && poll == Poll::Routine && matches!(member.state(), State::Foreign(_)) {
            return Ok(());
        }
        let settles_at = watch.unchanged_since() + pool.options.rebuild_delay;
        let standing = pool.members.standing(member.slot);
        // The user has just added it, and it was blank then.
        let is_asked_for = poll == Poll::Forced || standing.is_new() && member.served().is_none();
        let has_settled = is_asked_for || Instant::now() >= settles_at;

        let survey = Survey::take(&*pool.host, path)?;
        let is_same = survey
            .path_stat
            .directory
            .zip(member.served())
            .is_some_and(|(now, then)| now.is_same_directory(&then));
        if is_same
            && let Some(&root) = survey.files.iter().find(|&&name| pool::is_second_mounts_root(pool, name))
        {
            pool.lifecycle.halt(path, root);
            pool.members.all().iter().for_each(|member| member.fence());
        }
        member.set_relabel_at(None);
        match pool::judge(pool, &self.catalog.root().history, &survey, member.slot, record)? {
            Verdict::Refused(state) => member.detach(state),
            Verdict::Ours(_) if is_same && !has_settled && matches!(member.state(), State::Disturbed(_)) => {
                member.observe(Observation::Examined(BEING_EMPTIED));
            }
            Verdict::Ours(label) => return self.take_back(member, &survey, label),
            Verdict::Blank => {
                match survey.label {
                    // What remains is still good for reading.
                    Err(why) if is_same && member.is_open() && !survey.files.is_empty() => {
                        member
                            .observe(Observation::Examined(State::Disturbed(Interference::Unlabelled(why))));
                    }
                    Err(why @ NoLabel::Damaged) => {
                        member.detach(State::Disturbed(Interference::Unlabelled(why)))
                    }
                    _ if !has_changed && matches!(member.state(), State::Unfit(_)) => {}
                    _ => member.detach(State::Missing),
                }
                let is_wanted = (pool.options.rebuild_auto || is_asked_for) && standing.goal != Goal::Leave;
                if is_wanted && pool.quorum.may_write() {
                    match has_settled {
                        true => self.adopt_blank(member, survey, is_asked_for, settles_at)?,
                        false => member.set_relabel_at(Some(settles_at)),
                    }
                }
            }
        }
        member.queue.readmit();
        Ok(())
    }

    /// A member that was left out must show that it keeps pace, unless the pool cannot do without it.
    fn keeps_pace(&self, member: &Member, started: Instant) -> bool {
        let allowance = member::allowance(self.pool.members.typical_latency());
        let is_prompt = started.elapsed().max(member.queue.busy_for()) <= allowance;
        !member.queue.is_left_out() || is_prompt || !self.pool.quorum.is_met() && !member.queue.is_stuck()
    }

    fn take_back(&self, member: &Member, survey: &Survey, label: Label) -> io::Result<()> {
        let (pool, slot) = (&self.pool, member.slot);
        let is_suspect = member.state().is_suspect();
        if let Ok(old) = member.directory() {
            old.release();
            // An original has come back over its stand-in, which can still be read through its descriptor.
            if old.label().incarnation != label.incarnation {
                pool.formers.keep_directory(
                    member.record(),
                    pool.new_queue(),
                    old,
                    member.known_files(),
                    Keep::UntilComplete,
                );
            }
        }
        let directory = Directory::open(pool.host.clone(), survey, label)?;
        directory.lock(!pool.options.read_only).map_err(|error| match error.kind() {
            ErrorKind::WouldBlock => io::Error::other("another hadafs process is using it"),
            _ => error,
        })?;
        let started = Instant::now();
        let has_enough_open =
            pool.rule().is_met_by(pool.members.slots_where(Member::is_open).with(slot.index()));
        let should_probe = is_suspect && has_enough_open && pool.lifecycle.check_writable().is_ok();
        let state = should_probe
            .then(|| directory.probe().err())
            .flatten()
            .map_or(State::ONLINE, |error| State::of_error(&error));
        let (keeps_pace, was_being_emptied) =
            (self.keeps_pace(member, started), member.state() == BEING_EMPTIED);

        let missing_bytes = || self.catalog.read(|contents| contents.inventory.missing_bytes(slot));
        let missing_before = missing_bytes();
        self.catalog.admit(member, Arc::new(directory), &survey.files, state);
        if was_being_emptied && missing_bytes() > missing_before {
            self.damage.report_lost_bytes(member, "files were deleted".into());
        }
        if keeps_pace {
            member.queue.readmit();
        }
        Ok(())
    }

    /// Labels a blank directory that has not changed for long enough, if it is fit to be a member.
    fn adopt_blank(
        &self,
        member: &Member,
        survey: Survey,
        is_asked_for: bool,
        settled_at: Instant,
    ) -> io::Result<()> {
        if let Some(why) = self.labeller.lack_of_room(member, &survey, is_asked_for)? {
            member.detach(State::Unfit(why));
            return Ok(());
        }
        member.set_relabel_at(Some(settled_at));
        if !self.pool.quorum.confirm() {
            return Ok(());
        }
        if survey.label == Err(NoLabel::Damaged) {
            self.damage.report_wrong_bytes(member, NoLabel::Damaged.to_string());
        }
        if !matches!(member.state(), State::Unfit(_)) {
            member.detach(State::Missing);
        }
        match self.labeller.label(member, survey) {
            Err(error) if is_unwritable(&error) => {
                member.detach(State::Unfit(Unfit::Unwritable(error.to_string())))
            }
            labelled => drop(labelled?),
        }
        member.set_relabel_at(None);
        Ok(())
    }

    /// Opens the directory at a former member's path, if that has changed and is the slot's.
    pub(super) fn reopen_former(&self, former: &Member, watch: &mut Watch) -> io::Result<()> {
        let (pool, record) = (&self.pool, former.record());
        let Some(path) =
            record.path.as_ref().filter(|_| record.path != pool.members.get(former.slot).record().path)
        else {
            return Ok(());
        };
        let path_stat = PathStat::take(&*pool.host, path)?;
        if watch.has_seen(&path_stat) || pool.lifecycle.is_closed() {
            return Ok(());
        }
        let survey = Survey::take(&*pool.host, path)?;
        if let Verdict::Ours(label) =
            pool::judge(pool, &self.catalog.root().history, &survey, former.slot, &record)?
        {
            let directory = Directory::open(pool.host.clone(), &survey, label)?;
            directory.fence();
            drop(former.attach(Arc::new(directory), former.session(), State::Former));
            former.queue.readmit();
            if pool.formers.set_files(former, survey.files) {
                self.catalog.retry_repairs();
            }
        }
        watch.note_path(path_stat, Instant::now());
        Ok(())
    }
}

/// Whether a blank path gave this error because it takes no writes, rather than because it is failing.
fn is_unwritable(error: &io::Error) -> bool {
    member::is_full(error)
        || matches!(error.kind(), ErrorKind::ReadOnlyFilesystem | ErrorKind::PermissionDenied)
}

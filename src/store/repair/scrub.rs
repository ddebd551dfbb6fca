//! Scrubbing: reading every file of every member from the medium, and healing what fails its checks.

use std::io::ErrorKind;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;

use super::Job;
use crate::error::{Refusal, Result};
use crate::format::{MAX_ROOT_BYTES, Root, ScrubRecord};
use crate::member::{self, Interference, Member, State};
use crate::pool::Pool;
use crate::store::catalog::{Catalog, Contents};
use crate::store::read::Damage;
use crate::store::restore::{Regenerator, Scope, Work};
use crate::store::watch::{Monitor, Poll};
use crate::store::write::RootWriter;
use crate::text::printable;

/// Time for the poll that follows a member's `rebuild_delay`.
const SETTLING_MARGIN: Duration = Duration::from_secs(3);

pub struct Scrubber<'a> {
    pub pool: &'a Pool,
    pub catalog: &'a Catalog,
    pub damage: &'a Damage,
    pub regenerator: &'a Regenerator,
    pub roots: &'a RootWriter,
    pub monitor: &'a Arc<Monitor>,
    pub job: &'a Job,
}

impl Scrubber<'_> {
    /// The journal is not read: checkpoint first, which empties it.
    pub fn run(&self) -> Result<ScrubRecord> {
        if !self.job.begin() {
            return Err(Refusal::ScrubIsRunning.into());
        }
        let record = self.scrub_all().map(|()| {
            let Work { read_bytes, damaged_files, healed_files, lost_bytes, .. } =
                self.job.running().expect("begun above").work;
            let finished_unix_seconds =
                SystemTime::UNIX_EPOCH.elapsed().map_or(1, |since| since.as_secs().max(1));
            let record = ScrubRecord {
                finished_unix_seconds,
                checked_bytes: read_bytes,
                damaged_files,
                healed_files,
                lost_bytes,
            };
            self.catalog.note_scrub(record);
            record
        });
        self.job.end();
        record
    }

    fn scrub_all(&self) -> Result<()> {
        // A label or a whole file that is gone shows in a poll, and is then missing like any other.
        self.let_members_settle()?;
        self.roots.take_turn(|_| self.scrub_roots());
        let online = self.pool.members.online_slots();
        let (items, total_bytes): (Vec<_>, _) = self.catalog.read(|Contents { inventory, .. }| {
            let sizes = inventory
                .items()
                .map(|(item, holding)| inventory.item_bytes(item) * holding.held.and(online).len() as u64);
            (inventory.items().map(|(item, _)| item).collect(), sizes.sum())
        });
        self.job.update(|progress| progress.total_bytes = total_bytes);

        let items = Mutex::new(items.into_iter());
        let scrub_some = || -> Result<()> {
            while let Some(item) = { items.lock().next() } {
                self.job.step_and_rest(|work| self.regenerator.regenerate(item, &Scope::Verify, work))?;
            }
            Ok(())
        };
        // A second thread keeps the members reading while the first one verifies.
        std::thread::scope(|scope| {
            let second = self.pool.options.background.then(|| scope.spawn(scrub_some));
            let first = scrub_some();
            second.map_or(Ok(()), |thread| thread.join().expect("a panic aborts")).and(first)
        })?;
        self.let_members_settle()
    }

    /// Polls the members, and waits out `rebuild_delay` for those that will then be admitted.
    fn let_members_settle(&self) -> Result<()> {
        let (pool, options) = (self.pool, &self.pool.options);
        let deadline = Instant::now() + options.timeout.min(options.rebuild_delay + SETTLING_MARGIN);
        let is_settling = |member: &Member| {
            member.state() == State::Disturbed(Interference::Disturbed)
                || !member.is_online() && member.relabel_at().is_some()
        };
        self.monitor.poll(Poll::Fresh);
        while options.background
            && Instant::now() < deadline
            && !pool.members.slots_where(is_settling).is_empty()
        {
            pool.lifecycle.check_open()?;
            pool.lifecycle.pause(Duration::from_millis(100));
        }
        self.monitor.check_buckets()
    }

    /// A member whose copy is damaged is marked as lacking the root, and gets it at the next poll.
    fn scrub_roots(&self) {
        let (root, holders) =
            self.catalog.read(|contents| (contents.roots.current().clone(), contents.roots.holders()));
        for member in self.pool.members.online().iter().filter(|member| holders.contains(member.slot.index()))
        {
            match member.read_file(root.name(), MAX_ROOT_BYTES) {
                Ok(bytes) if Root::decode(&bytes).as_ref() == Some(&*root) => {}
                Err(error) if member::is_denied(&error) => self.damage.report_denial(member, root.name()),
                // The root may well be intact. The member's next poll finds out what is wrong.
                Err(error) if !member::is_bad_medium(&error) && error.kind() != ErrorKind::NotFound => {
                    log::warn!("{}: the root was not scrubbed: {error}", printable(member.name()));
                }
                _ => {
                    self.catalog.note_root_damaged(member.slot);
                    self.damage.report_wrong_bytes(member, format!("{} is damaged", root.name()));
                    self.job.update(|progress| {
                        progress.work.damaged_files += 1;
                        progress.work.healed_files += u64::from(!self.pool.options.read_only);
                    });
                }
            }
        }
    }
}

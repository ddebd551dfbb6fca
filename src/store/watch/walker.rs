//! The walk: checking, a bucket at a time, that members have the shards that their buckets stand for.
//!
//! Every bucket is checked after its member is admitted, and again when its time stamp or a failed read suggests
//! that somebody else has been at it. What is missing goes to the rebuilder, and what is left over to the sweeper.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::error::Result;
use crate::format::{Bucket, FileName, Slot, SlotSet};
use crate::member::{self, Directory, Member};
use crate::pool::{Ack, Pool};
use crate::store::catalog::{Catalog, Contents};
use crate::store::read::Damage;
use crate::store::sweep::Sweeper;

const RETRY_PAUSE: Duration = Duration::from_secs(10);
const BUSY_PAUSE: Duration = Duration::from_millis(100);

pub struct Walker {
    pool: Arc<Pool>,
    catalog: Arc<Catalog>,
    damage: Arc<Damage>,
    sweeper: Arc<Sweeper>,
    /// Buckets that hadafs was not allowed to list, and when. They stay unchecked, and the walk goes round them.
    denied: Mutex<BTreeMap<(Slot, Bucket), Instant>>,
}

impl Walker {
    pub fn new(
        pool: &Arc<Pool>,
        catalog: &Arc<Catalog>,
        damage: &Arc<Damage>,
        sweeper: &Arc<Sweeper>,
    ) -> Self {
        Self {
            pool: pool.clone(),
            catalog: catalog.clone(),
            damage: damage.clone(),
            sweeper: sweeper.clone(),
            denied: Mutex::default(),
        }
    }

    /// Checks one bucket. Returns false if none is due.
    pub fn step(&self) -> bool {
        self.denied.lock().retain(|_, at| at.elapsed() < RETRY_PAUSE);
        self.choose().is_some_and(|(member, bucket)| self.check(&member, bucket))
    }

    /// Returns when the members online have no bucket left that hadafs is allowed to check.
    pub fn finish(&self) -> Result<()> {
        self.denied.lock().clear();
        while let Some((member, bucket)) = self.choose() {
            self.pool.lifecycle.check_open()?;
            if !self.check(&member, bucket) {
                self.pool.lifecycle.pause(BUSY_PAUSE);
            }
        }
        Ok(())
    }

    /// Checks now the buckets with segments that the `behind` slots lack. If those hold a whole, older state, only
    /// such buckets can show that the newest one is not whole.
    pub fn check_ahead_of(&self, behind: SlotSet) {
        for member in self.pool.members.online() {
            let buckets: Vec<_> = self.catalog.read(|Contents { inventory, unchecked, .. }| {
                let is_ahead = |bucket: &Bucket| {
                    inventory.segments_in(bucket.segments()).any(|(_, layout, holding)| {
                        !behind.and(layout.homes.slots()).minus(holding.held).is_empty()
                    })
                };
                unchecked.of(member.slot).iter().copied().filter(is_ahead).collect()
            });
            buckets
                .into_iter()
                .take_while(|_| member.is_online())
                .for_each(|bucket| _ = self.check(&member, bucket));
        }
    }

    /// Returns false if the member is too busy to take the job.
    fn check(&self, member: &Arc<Member>, bucket: Bucket) -> bool {
        let (catalog, checked) = (self.catalog.clone(), member.clone());
        let check = move |directory: &Directory, member: &Member| {
            let mut expected: Vec<_> = catalog
                .read(|contents| contents.shards_for(member.slot, bucket).map(|(name, _)| name).collect());
            expected.sort_unstable();
            let (filed, mut missing) = match directory.check_bucket(bucket, &expected) {
                Err(error) if member::is_denied(&error) => return directory.verify().map(|()| None),
                checked => checked?,
            };
            missing.retain(|&name| member.temporaries.stored_name(name) == name);
            let has_leftovers = filed.iter().any(|name| expected.binary_search(name).is_err());
            Ok(Some((filed, missing, has_leftovers)))
        };
        match member::ask(&member.queue, move || checked.operate(|directory| check(directory, &checked))) {
            Ok((Some((filed, missing, has_leftovers)), session)) => {
                // The sweeper takes what is in a checked bucket for this mount's garbage, unless it is told first.
                if has_leftovers {
                    self.sweeper.note_leftovers(member, bucket);
                }
                let lost = self.catalog.note_bucket(
                    Ack { member: member.clone(), session },
                    bucket,
                    &filed,
                    &missing,
                );
                if lost > 0 {
                    self.damage
                        .report_lost_bytes(member, format!("{lost} of the files in {bucket} are gone"));
                }
            }
            Ok((None, _)) => {
                self.damage.report_denial(member, FileName::Bucket(bucket));
                self.denied.lock().insert((member.slot, bucket), Instant::now());
            }
            Err(error) => {
                log::debug!("member {} failed while {bucket} was checked: {error}", member.slot.0);
                return !member.is_online();
            }
        }
        true
    }

    /// The members take turns, but a stand-in comes first, since it counts for nothing until it is checked. Each
    /// mount takes the buckets in another order, so that short mounts get to them all in the end.
    fn choose(&self) -> Option<(Arc<Member>, Bucket)> {
        let denied = self.denied.lock().clone();
        self.catalog.read(|Contents { unchecked, roots, .. }| {
            let mut slots: Vec<_> = unchecked.slots().and(self.pool.members.online_slots()).slots().collect();
            slots
                .sort_by_key(|&slot| (!roots.established().contains(slot.index()), unchecked.of(slot).len()));
            slots.into_iter().rev().find_map(|slot| {
                let due = unchecked.of(slot);
                let mut in_turn =
                    due.iter().cycle().skip(self.pool.epoch.id as usize % due.len()).take(due.len());
                Some((
                    self.pool.members.get(slot),
                    *in_turn.find(|&&bucket| !denied.contains_key(&(slot, bucket)))?,
                ))
            })
        })
    }
}

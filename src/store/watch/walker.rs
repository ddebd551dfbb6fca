//! The walk: checking, a bucket at a time, that members have the shards that their buckets stand for.
//!
//! Every bucket is checked after its member is admitted, and again when its time stamp or a failed read suggests
//! that somebody else has been at it. What is missing goes to the rebuilder, and what is left over to the sweeper.

use std::sync::Arc;

use crate::error::Result;
use crate::format::{Bucket, FileName};
use crate::member::{self, Member};
use crate::pool::{Ack, Pool};
use crate::store::catalog::{Catalog, Contents};
use crate::store::read::Damage;
use crate::store::sweep::Sweeper;

pub struct Walker {
    pool: Arc<Pool>,
    catalog: Arc<Catalog>,
    damage: Arc<Damage>,
    sweeper: Arc<Sweeper>,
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
        }
    }

    /// Checks one bucket. Returns false if none is due.
    pub fn step(&self) -> bool {
        let Some((member, bucket)) = self.catalog.read(|contents| self.choose(contents)) else {
            return false;
        };
        let (catalog, checked) = (self.catalog.clone(), member.clone());
        let check = move || {
            checked.operate(|directory| {
                let mut expected: Vec<_> = catalog.read(|contents| {
                    contents.shards_for(checked.slot, bucket).map(|(name, _)| name).collect()
                });
                expected.sort_unstable();
                let (filed, mut missing) = directory.check_bucket(bucket, &expected)?;
                missing.retain(|&name| checked.temporaries.stored_name(name) == name);
                let has_others = filed.iter().any(|name: &FileName| expected.binary_search(name).is_err());
                Ok((filed, missing, has_others))
            })
        };
        match member::ask(&member.queue, check) {
            Ok(((filed, missing, has_others), session)) => {
                let lost = self.catalog.note_bucket(
                    Ack { member: member.clone(), session },
                    bucket,
                    &filed,
                    &missing,
                );
                if lost > 0 {
                    self.damage
                        .report_lost_bytes(&member, format!("{lost} of the files in {bucket} were deleted"));
                }
                if has_others {
                    self.sweeper.list_bucket_again(&member, bucket);
                }
                true
            }
            Err(error) => {
                log::debug!("member {} failed while {bucket} was checked: {error}", member.slot.0);
                // The walk goes on without it, unless it is merely too busy to take the job.
                !member.is_online()
            }
        }
    }

    /// Returns when the members online have no bucket left to check.
    pub fn finish(&self) -> Result<()> {
        while self.step() {
            self.pool.lifecycle.check_open()?;
        }
        Ok(())
    }

    /// The members take turns, but a stand-in comes first, since it counts for nothing until it is checked.
    fn choose(&self, Contents { unchecked, roots, .. }: &Contents) -> Option<(Arc<Member>, Bucket)> {
        let due = unchecked.slots().and(self.pool.members.online_slots()).slots();
        let slot =
            due.max_by_key(|&slot| (!roots.established().contains(slot.index()), unchecked.of(slot).len()))?;
        Some((self.pool.members.get(slot), *unchecked.of(slot).first()?))
    }
}

//! What members need when they come and go: a new one its pages, a removed one its emptying, and one that stays away
//! somebody who counts the time.

use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;

use crate::error::Result;
use crate::format::{BySlot, Standing};
use crate::member::{self, Member};
use crate::pool::Pool;
use crate::store::catalog::{Catalog, Contents};
use crate::store::restore::Filler;
use crate::store::sweep::Sweeper;
use crate::text::printable;

pub struct Steward {
    pool: Arc<Pool>,
    catalog: Arc<Catalog>,
    filler: Arc<Filler>,
    sweeper: Arc<Sweeper>,
    /// When each member that is offline was first seen to be, in this mount.
    away_since: Mutex<BySlot<Option<Instant>>>,
}

impl Steward {
    pub fn new(
        pool: &Arc<Pool>,
        catalog: &Arc<Catalog>,
        filler: &Arc<Filler>,
        sweeper: &Arc<Sweeper>,
    ) -> Self {
        let (pool, catalog, filler, sweeper) =
            (pool.clone(), catalog.clone(), filler.clone(), sweeper.clone());
        Self { pool, catalog, filler, sweeper, away_since: Mutex::default() }
    }

    /// Call it about once a second.
    pub fn step(&self) -> Result<()> {
        self.note_absences();
        if !self.pool.quorum.may_write() {
            return Ok(());
        }
        let members = &self.pool.members;
        let departed = members.departed();
        if !departed.is_empty() && self.catalog.read(Contents::is_settled) {
            departed.iter().for_each(|member| self.clear_out(member));
        }
        // Otherwise the rebuilder sees to it.
        if !self.pool.options.rebuild_auto {
            self.filler
                .fill(members.membership().slots_where(Standing::is_new).and(members.writable_slots()))?;
        }
        Ok(())
    }

    fn note_absences(&self) {
        let (Pool { members, options, .. }, now) = (&*self.pool, Instant::now());
        // A blank disk that is about to be labelled is not waited for in vain.
        let away = members.slots_where(|member| !member.is_online() && member.relabel_at().is_none());
        let mut since = self.away_since.lock();
        for slot in since.slots_where(Option::is_some).or(away).slots() {
            since[slot] = away.contains(slot.index()).then(|| since[slot].unwrap_or(now));
        }
        let overdue = since.slots_where(|since| {
            options.rebuild_auto && since.is_some_and(|since| now - since >= options.spare_delay)
        });
        drop(since);
        self.catalog.set_outlook(|outlook| outlook.overdue = overdue);
    }

    fn clear_out(&self, member: &Arc<Member>) {
        let (sweeper, departed, name) = (self.sweeper.clone(), member.clone(), printable(member.name()));
        match member::ask(&member.queue, move || sweeper.clear_out(&departed)) {
            Ok(true) => log::info!("{name} has been removed from the pool, and emptied"),
            Ok(false) => log::warn!(
                "{name} has been removed from the pool. Its files are left, since some may be of use"
            ),
            Err(error) => log::info!("{name} has been removed from the pool, and is left as it is: {error}"),
        }
        member.fence();
        self.pool.members.forget_departed(member);
    }
}

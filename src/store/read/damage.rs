//! Deciding what a failed read says about a file, and having the file healed if it is damaged.
//!
//! A file that may not be read, or cannot be read just now, is not damaged. It is neither counted nor replaced.

use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::sync::Arc;

use crate::error::{Error, Failure};
use crate::format::{FileName, Slot};
use crate::member::{self, Interference, Member, Observation, State};
use crate::pool::{Event, Pool};
use crate::store::catalog::{Catalog, Item};
use crate::text::printable;

/// Why a file went unread although nothing need be wrong with it. The read can be tried again.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Hindrance {
    /// The process lacks descriptors or memory.
    Shortage,
    Denied(PathBuf),
}

impl Hindrance {
    pub fn of(error: &io::Error, member: &Member, name: FileName) -> Option<Self> {
        if member::is_denied(error) {
            return Some(Self::Denied(member.name().join(member.temporaries.stored_name(name).to_string())));
        }
        member::is_shortage(error).then_some(Self::Shortage)
    }
}

impl From<Hindrance> for Error {
    fn from(hindrance: Hindrance) -> Self {
        match hindrance {
            Hindrance::Shortage => Failure::Shortage.into(),
            Hindrance::Denied(path) => Self::Io { path, source: io::Error::from_raw_os_error(libc::EACCES) },
        }
    }
}

pub struct Damage {
    pool: Arc<Pool>,
    catalog: Arc<Catalog>,
}

impl Damage {
    pub fn new(pool: &Arc<Pool>, catalog: &Arc<Catalog>) -> Self {
        Self { pool: pool.clone(), catalog: catalog.clone() }
    }

    /// Counts a file that gave `error`, or else bad bytes, against its member, and has it healed.
    pub fn report_bad_file(&self, item: Item, member: &Member, error: Option<&io::Error>) {
        if let Some(error) = error {
            // The member as a whole may be what went wrong.
            self.pool.quorum.trouble.notify();
            if member::is_denied(error) {
                return self.file_name(item, member.slot).map_or((), |name| self.report_denial(member, name));
            }
            let is_vanishing = error.kind() == ErrorKind::NotFound || Interference::of(error).is_some();
            if is_vanishing || member::is_shortage(error) || !member.is_online() {
                log::debug!("member {} could not be read: {error}", member.slot.0);
                return;
            }
        }
        let Some(name) = self.catalog.note_damaged(item, member) else { return };
        match error {
            Some(error) => self.report_lost_bytes(member, format!("{name}: {error}")),
            None => self.report_wrong_bytes(member, format!("{name} fails its checksum")),
        }
    }

    /// Takes back the belief that a member has a filed shard, after a read did not find it. Returns whether it did,
    /// so that a spare or a former member would now be tried.
    pub fn report_not_found(&self, member: &Member, name: FileName) -> bool {
        let buckets = member.directory().map(|directory| directory.buckets_for(name)).unwrap_or_default();
        let is_news = !buckets.is_empty() && self.catalog.note_not_filed(member, name);
        if is_news {
            self.catalog.doubt_buckets(member, buckets);
        }
        if is_news && member.is_online() {
            self.report_lost_bytes(member, format!("{name} is gone"));
        }
        is_news
    }

    /// Stops reading a spare, or a former member's file, that is bad. Returns whether it did.
    pub fn report_bad_copy(
        &self,
        item: Item,
        home: Slot,
        source: &Member,
        error: Option<&io::Error>,
    ) -> bool {
        let Some(name) = self.file_name(item, home) else { return false };
        if let Some(error) =
            error.filter(|error| error.kind() != ErrorKind::NotFound && !member::is_bad_medium(error))
        {
            log::debug!("a copy of a file of member {} could not be read: {error}", home.0);
            if member::is_denied(error) {
                self.report_denial(source, name);
            }
            return false;
        }
        if !self.pool.formers.note_bad_file(source, name)
            && let Item::Segment(id) = item
        {
            self.catalog.note_bad_spare(id, home, source.slot);
        }
        true
    }

    pub fn report_denial(&self, member: &Member, name: FileName) {
        if matches!(member.state(), State::Online { forbidden: None, .. }) {
            log::warn!("{}: hadafs has no permission to read {name}", printable(member.name()));
        }
        member.observe(Observation::ReadDenied(member.temporaries.stored_name(name)));
    }

    /// Counts a checksum error against a member, and announces it.
    pub fn report_wrong_bytes(&self, member: &Member, detail: String) {
        member.count_error(|errors| &mut errors.checksum);
        self.pool.options.announce(Event::DamageFound { path: member.name(), detail });
    }

    /// Counts a read error against a member, and announces it.
    pub fn report_lost_bytes(&self, member: &Member, detail: String) {
        member.count_error(|errors| &mut errors.read);
        self.pool.options.announce(Event::DamageFound { path: member.name(), detail });
    }

    fn file_name(&self, item: Item, slot: Slot) -> Option<FileName> {
        self.catalog.read(|contents| contents.inventory.file_name(item, slot))
    }
}

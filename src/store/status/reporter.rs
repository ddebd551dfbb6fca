//! Working out the pool's status from what the other parts know. It does no I/O.

use std::sync::Arc;

use super::{
    CopyStatus, MemberState, MemberStatus, MoveStatus, PoolState, RebuildStatus, ScrubStatus, Status,
};
use crate::error::HoldUp;
use crate::format::{Goal, Role, Slot, SlotSet};
use crate::member::{Member, State};
use crate::pool::Pool;
use crate::store::catalog::{Catalog, Contents, Holding, Item};
use crate::store::read::ShardReader;
use crate::store::repair::{Progress, Rebalancer, Rebuilder, Replacer, Reshaper, Scrubber};
use crate::store::restore::Work;
use crate::store::space::{Budget, Waste};
use crate::store::watch::Answers;
use crate::store::write::Mover;
use crate::text::printable;

pub struct Reporter<'a> {
    pub pool: &'a Pool,
    pub catalog: &'a Catalog,
    pub budget: &'a Budget,
    pub shards: &'a ShardReader,
    pub mover: &'a Mover,
    pub rebuilder: &'a Rebuilder,
    pub scrubber: &'a Scrubber,
    pub replacer: &'a Replacer,
    pub rebalancer: &'a Rebalancer,
    pub reshaper: &'a Reshaper,
}

/// `remaining_bytes` are given if a run is under way, or is due.
fn move_status(
    progress: Option<Progress>,
    moved_bytes: fn(Work) -> u64,
    remaining_bytes: Option<u64>,
    held_up: Option<HoldUp>,
) -> Option<MoveStatus> {
    let running = remaining_bytes.is_some();
    // A run that is about to begin has no progress yet, and the last one's is not its own.
    let progress = progress.filter(|progress| !running || progress.is_running());
    (running || progress.is_some()).then(|| {
        let work = progress.map_or_else(Work::default, |progress| progress.work);
        MoveStatus {
            running,
            moved_bytes: moved_bytes(work),
            remaining_bytes: remaining_bytes.unwrap_or(0),
            read_bytes: work.read_bytes,
            elapsed_seconds: progress.map_or(0.0, |progress| progress.elapsed().as_secs_f64()),
            held_up: held_up.filter(|_| running),
        }
    })
}

impl Reporter<'_> {
    pub fn report(&self, Answers { slow, is_unfinished }: Answers) -> Status {
        let (pool, membership) = (self.pool, self.pool.members.membership());
        let (full, rule) = (membership.full, membership.rule());
        let (is_regenerating, may_write, all) =
            (self.rebuilder.is_running(), pool.quorum.may_write(), pool.members.all());
        let (mut members, unsound, is_journal_exposed) = self.catalog.read(|contents| {
            let members: Vec<_> = all
                .iter()
                .map(|member| self.member_status(contents, member, slow, is_regenerating))
                .collect();
            let is_unsound = |(member, status): &(&Arc<Member>, &MemberStatus)| match status.state {
                MemberState::Full => !self.is_covered_for(contents, member.slot),
                state => state != MemberState::Healthy,
            };
            let unsound: SlotSet =
                all.iter().zip(&members).filter(is_unsound).map(|(member, _)| member.slot.index()).collect();
            (members, unsound, contents.is_journal_exposed() && !pool.options.read_only)
        });
        let (segments, journal_only_bytes) = self.catalog.read(|Contents { usage, .. }| {
            (
                usage.segment_count() as u64,
                usage.all_unsealed().map(|(_, segment)| segment.journaled_bytes() as u64).sum(),
            )
        });

        let lacking_bytes = self.enter_sizes(&mut members);
        let moved_bytes: fn(Work) -> u64 = |work| work.written_bytes;
        let (rebalancer, reshaper) = (self.rebalancer, self.reshaper);
        let rebalance = move_status(
            rebalancer.progress(),
            moved_bytes,
            rebalancer.remaining_bytes(),
            rebalancer.hold_up(),
        );
        let to_reshape = membership.reshaping.is_some().then(|| reshaper.remaining_bytes());
        let is_sparing = members
            .iter()
            .any(|member| member.role == Role::Draining && member.size_bytes.is_none())
            && rebalance.as_ref().is_some_and(|moves| may_write && moves.running && moves.held_up.is_none());

        let is_catching_up = is_journal_exposed && may_write
            || is_sparing
            || members.iter().any(|member| member.state == MemberState::Rebuilding);
        let state = match unsound.len() {
            _ if pool.lifecycle.is_halted() || !pool.quorum.is_met() && !pool.quorum.may_be_regained() => {
                PoolState::Failed
            }
            _ if is_regenerating || is_catching_up => PoolState::Rebuilding,
            0 => PoolState::Healthy,
            _ => PoolState::Degraded,
        };
        let online = all.iter().zip(&members).filter(|(member, _)| member.is_online());
        let copy = |progress: Progress| CopyStatus {
            copied_bytes: progress.done_bytes,
            total_bytes: progress.total_bytes,
        };
        Status {
            state,
            polling: is_unfinished,
            pool: pool.id().to_string(),
            data_shards: full.data_shards,
            parity_shards: full.parity_shards,
            least_parity_shards: membership.reshaping.is_some().then_some(rule.tolerance),
            segment_bytes: full.capacity_bytes() as u64,
            read_only: pool.options.read_only,
            can_lose: rule
                .tolerance
                .saturating_sub(unsound.and(rule.voters).len().max(is_journal_exposed.into())),
            space: self.budget.space(),
            segments,
            decoded_bytes: self.shards.decoded_bytes(),
            journal_only_bytes,
            unchecked_buckets: self.catalog.read(|contents| {
                pool.members.online_slots().slots().map(|slot| contents.unchecked.of(slot).len() as u64).sum()
            }),
            moved_while_degraded_bytes: self.mover.forced_bytes(state == PoolState::Healthy),
            rebuild: self
                .rebuild_status(online.map(|(_, status)| status.missing_bytes).sum(), is_regenerating),
            scrub: self.scrub_status(),
            copy: self.replacer.running().map(copy),
            rebalance,
            reshape: move_status(reshaper.progress(), |work| work.read_bytes, to_reshape, reshaper.hold_up()),
            lacking_bytes,
            members,
        }
    }

    /// Returns how much more space would put what is unusable to use.
    fn enter_sizes(&self, members: &mut [MemberStatus]) -> u64 {
        let membership = self.pool.members.membership();
        let takers = self.budget.final_takers(&membership);
        let [all, staying] = [membership.occupied(), takers]
            .map(|slots| self.catalog.read(|contents| self.budget.shares(contents, slots)));
        let sizes_bytes: Vec<_> = staying.members.iter().map(|share| share.size_bytes).collect();
        // The size of a member that is away is not known.
        let waste =
            (sizes_bytes.len() == takers.len()).then(|| Waste::of(&sizes_bytes, membership.full.shards()));
        for member in members {
            let at = staying.members.iter().position(|share| share.slot.0 == member.slot);
            member.size_bytes =
                staying.of(Slot(member.slot)).or(all.of(Slot(member.slot))).map(|share| share.size_bytes);
            member.unusable_bytes = waste.as_ref().zip(at).map_or(0, |(waste, at)| waste.unusable_bytes[at]);
        }
        waste.map_or(0, |waste| waste.lacking_bytes)
    }

    /// Whether each file that a member lacks has more copies elsewhere than can be lost.
    fn is_covered_for(&self, contents: &Contents, slot: Slot) -> bool {
        let online = self.pool.members.online_slots();
        let is_covered = |(item, holding): (Item, Holding)| {
            let copies = match item {
                Item::Pages(_) => holding.intact(),
                Item::Segment(id) => contents.spares.holders(id, slot),
            };
            !self.pool.rule().is_too_few(copies.and(online))
        };
        contents.inventory.lacking_on(SlotSet::of(slot), online).all(is_covered)
    }

    fn member_status(
        &self,
        contents: &Contents,
        member: &Member,
        slow: SlotSet,
        is_regenerating: bool,
    ) -> MemberStatus {
        let (Contents { inventory, roots, .. }, slot) = (contents, member.slot.index());
        let (record, state) = (member.record(), member.state());
        let missing_bytes = if member.is_open() {
            inventory.missing_bytes(member.slot)
        } else {
            inventory.member_bytes(member.slot)
        };
        let standing = roots.current().membership.standing(member.slot);
        let is_recorded = roots.holders().and(roots.established()).contains(slot);
        let (shown, detail) = match state {
            State::Online { .. } if slow.contains(slot) => {
                (MemberState::Slow, "it did not answer within a second")
            }
            State::Online { forbidden: Some(_), .. } => {
                (MemberState::Denied, "hadafs has no permission to read some of its files")
            }
            State::Online { is_full: true, .. } => (MemberState::Full, "its filesystem has no space left"),
            State::Online { .. } if missing_bytes == 0 && is_recorded => (MemberState::Healthy, ""),
            State::Online { .. } if is_regenerating || missing_bytes == 0 && self.pool.quorum.may_write() => {
                (MemberState::Rebuilding, "what it lacks is being regenerated")
            }
            State::Online { .. } => (MemberState::Stale, "some of its files are missing or damaged"),
            State::Unresponsive => (MemberState::Unresponsive, ""),
            State::Failing(_) => (MemberState::Failing, ""),
            State::Disturbed(_) | State::Missing | State::Former => (MemberState::Missing, ""),
            State::Denied(_) => (MemberState::Denied, ""),
            State::Unfit(_) => (MemberState::Unfit, ""),
            State::Unmounted => (MemberState::Unmounted, ""),
            State::Foreign(_) => (MemberState::Foreign, ""),
        };
        MemberStatus {
            path: record.path.as_ref().map(printable),
            state: shown,
            detail: if detail.is_empty() { state.describe(&record) } else { detail.into() },
            slot: member.slot.0,
            role: standing.role,
            leaving: standing.goal == Goal::Leave,
            size_bytes: None,
            used_bytes: inventory.member_bytes(member.slot),
            unusable_bytes: 0,
            missing_bytes,
            read_errors: record.errors.read,
            write_errors: record.errors.write,
            checksum_errors: record.errors.checksum,
        }
    }

    fn rebuild_status(&self, remaining_bytes: u64, running: bool) -> Option<RebuildStatus> {
        // A rebuild that is about to begin has no progress yet, and the last one's is not its own.
        let progress = self.rebuilder.progress().filter(|progress| !running || progress.is_running());
        let work = progress.map_or_else(Work::default, |progress| progress.work);
        let elapsed_seconds = progress.map_or(0.0, |progress| progress.elapsed().as_secs_f64());
        (running || progress.is_some()).then(|| RebuildStatus {
            running,
            rebuilt_bytes: work.written_bytes,
            remaining_bytes,
            read_bytes: work.read_bytes,
            reed_solomon_bytes: work.reed_solomon_bytes,
            reads: work.reads,
            elapsed_seconds,
            seconds_left: (running && work.written_bytes > 0)
                .then(|| elapsed_seconds * remaining_bytes as f64 / work.written_bytes as f64),
        })
    }

    fn scrub_status(&self) -> Option<ScrubStatus> {
        let running = self.scrubber.running().map(|Progress { work, total_bytes, .. }| ScrubStatus {
            running: true,
            checked_bytes: work.read_bytes,
            total_bytes,
            damaged_files: work.damaged_files,
            healed_files: work.healed_files,
            lost_bytes: work.lost_bytes,
            finished_unix_seconds: None,
        });
        running.or_else(|| self.catalog.read(|contents| contents.findings.last_scrub()).map(Into::into))
    }
}

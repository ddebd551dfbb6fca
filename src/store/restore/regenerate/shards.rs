//! Decoding the shards of one segment that some members need.
//!
//! A rebuild that decodes something wrong goes on as a scrub of that segment, to find the shard that caused it.

use std::sync::Arc;

use super::deliver::Delivery;
use super::{Scope, Work};
use crate::error::Result;
use crate::format::{SegmentId, ShardSet, Span};
use crate::member::Member;
use crate::pool::{Event, Pool};
use crate::store::catalog::{Catalog, Item};
use crate::store::coder::write_access;
use crate::store::read::{Damage, Purpose, Reach, ShardReader, Stripe};
use crate::store::restore::losses::{LossFinder, lost_spans};
use crate::store::restore::parity::{self, Findings};
use crate::store::restore::witnesses;

/// A shard, and the member that it is for.
type Target = (usize, Arc<Member>);

pub struct ShardDecoder<'a> {
    pub pool: &'a Pool,
    pub catalog: &'a Catalog,
    pub damage: &'a Damage,
    pub shards: &'a ShardReader,
    pub losses: &'a LossFinder,
    pub scope: &'a Scope,
}

impl ShardDecoder<'_> {
    pub fn decode(&self, id: SegmentId, work: &mut Work) -> Result<Vec<Delivery>> {
        let members = &self.pool.members;
        let has_last_resorts =
            members.reachable_slots() != members.online_slots() || !self.pool.formers.all().is_empty();
        let Some(mut stripe) = Stripe::new(self.shards, id, Purpose::Repair, Reach::Online) else {
            return Ok(Vec::new());
        };
        let (mut targets, mut is_whole) = self.load(&mut stripe);
        if !is_whole && (has_last_resorts || !stripe.unread.is_empty()) {
            (work.read_bytes, work.reads) = (work.read_bytes + stripe.read_bytes, work.reads + stripe.reads);
            let Some(wider) = Stripe::new(self.shards, id, Purpose::Repair, Reach::Any) else {
                return Ok(Vec::new());
            };
            stripe = wider;
            (targets, is_whole) = self.load(&mut stripe);
        }
        if !is_whole && stripe.has_other_sources {
            return self.decode(id, work);
        }
        let findings = self.verifies(&stripe).then(|| parity::examine(&mut stripe));
        let losses = if is_whole { Vec::new() } else { lost_spans(&mut stripe) };
        if let Some(findings) = findings {
            self.report_disputes(&stripe, &findings, &losses, work);
            self.adjust_targets(&mut stripe, &findings, &mut targets, work);
            // One that was added may have stopped answering before all of it was read.
            let geometry = stripe.geometry;
            stripe.load(&Vec::from_iter(targets.iter().flat_map(|&(shard, _)| geometry.cells_of(shard))));
        }
        if !is_whole {
            stripe.hindrance.take().map_or(Ok(()), Err)?;
            self.catalog.give_up_on(Item::Segment(id));
        }
        work.lost_bytes += self.losses.record(id, losses);
        (work.read_bytes, work.reads) = (work.read_bytes + stripe.read_bytes, work.reads + stripe.reads);
        work.damaged_files += targets.len() as u64;

        let geometry = stripe.geometry;
        // Taking out a file takes away cells that the next one's witnesses may come from.
        let tails: Vec<_> = targets.iter().map(|&(shard, _)| witnesses::new_tail(&stripe, shard)).collect();
        let mut files = Vec::new();
        for ((shard, member), tail) in targets.into_iter().zip(tails) {
            let name = stripe.layout.shard_name(id, shard);
            let is_whole = geometry.cells_of(shard).all(|cell| stripe.cells.get(cell).is_some());
            let gains = match self.scope {
                Scope::Missing | Scope::Verify => stripe.decoded.contains(shard),
                Scope::Copy { .. } => true,
                // A home that is away may have the cells that are lacking, and so may one that filled its slot before.
                Scope::Move(_) => {
                    let vouching = self.catalog.read(|contents| contents.originals_online());
                    vouching.contains(stripe.layout.homes.slot(shard).index())
                }
            };
            if is_whole || gains && !stripe.unread.contains(shard) {
                let parts = Arc::new(stripe.cells.take_file(shard, tail));
                files.push(Delivery { member, name, parts, access: write_access(geometry), is_whole });
            }
        }
        if !files.is_empty() {
            work.reed_solomon_bytes += (geometry.data_shards * geometry.file_bytes()) as u64;
        }
        Ok(files)
    }

    fn verifies(&self, stripe: &Stripe<'_>) -> bool {
        match self.scope {
            Scope::Verify => true,
            Scope::Missing => stripe.has_mismatch,
            // These write to no home.
            Scope::Copy { .. } | Scope::Move(_) => false,
        }
    }

    /// Returns the members to write to, and whether all of their cells could be had.
    fn load(&self, stripe: &mut Stripe<'_>) -> (Vec<Target>, bool) {
        let (geometry, verifies) = (stripe.geometry, self.verifies(stripe));
        let mut is_whole = !verifies || stripe.load_all();
        let homes = if let Scope::Move(homes) = self.scope { *homes } else { stripe.layout.homes };
        let members = self.scope.targets(self.pool, self.catalog, Item::Segment(stripe.segment()));
        let targets: Vec<_> =
            members.into_iter().filter_map(|member| Some((homes.shard(member.slot)?, member))).collect();
        let shards: ShardSet = targets.iter().map(|&(shard, _)| shard).collect();
        for shard in shards.and(stripe.unavailable).iter() {
            stripe.plan_witnesses_of(shard);
        }
        for shard in shards.iter().flat_map(|shard| geometry.witnessed_by(shard)) {
            stripe.plan_witnesses_of(shard);
        }
        is_whole &=
            stripe.load(&shards.iter().flat_map(|shard| geometry.cells_of(shard)).collect::<Vec<_>>());
        witnesses::load_sources(stripe, shards);
        if self.verifies(stripe) && !verifies { self.load(stripe) } else { (targets, is_whole) }
    }

    fn report_disputes(&self, stripe: &Stripe<'_>, findings: &Findings, losses: &[Span], work: &mut Work) {
        let (id, layout) = (stripe.segment(), stripe.layout);
        let (mut spans, disputed_bytes) = findings.disputed_spans(stripe, losses);
        // The segment may have k files that pass their checks, and then no search would find these losses again.
        if stripe.has_mismatch {
            spans.extend(losses);
        }
        self.catalog.note_disputed(id, spans);
        if disputed_bytes > 0 {
            let parity = self.pool.members.get(layout.homes.slot(stripe.geometry.data_shards));
            let detail = format!(
                "{} and the other shards of its segment pass their checksums but disagree, and nothing shows \
                 which are wrong; all are left as they are",
                layout.shard_name(id, stripe.geometry.data_shards)
            );
            self.pool.options.announce(Event::DamageFound { path: parity.name(), detail });
            work.lost_bytes += disputed_bytes;
            work.damaged_files += 1;
        }
    }

    /// Adds to `targets` the members whose shard is proven wrong or has outdated witnesses, and takes out those
    /// whose new shard might be wrong.
    fn adjust_targets(
        &self,
        stripe: &mut Stripe<'_>,
        findings: &Findings,
        targets: &mut Vec<Target>,
        work: &mut Work,
    ) {
        let (id, layout, members) = (stripe.segment(), stripe.layout, &self.pool.members);
        stripe.decoded = stripe.decoded.or(findings.wrong);
        // The file is not marked as damaged: the rebuilder would find its checks good, and copy it as it is.
        for shard in findings.wrong.iter() {
            let (member, name) = (members.get(layout.homes.slot(shard)), layout.shard_name(id, shard));
            let detail = format!("{name} passes its checksums, but the other shards show it to be wrong");
            self.damage.report_wrong_bytes(&member, detail);
        }
        // These members kept what they were given, so nothing is counted against them.
        let outdated =
            witnesses::outdated_holders(stripe).and(layout.homes.shards_on(members.writable_slots()));
        let added = findings.wrong.or(outdated).minus(targets.iter().map(|&(shard, _)| shard).collect());
        targets.extend(added.iter().map(|shard| (shard, members.get(layout.homes.slot(shard)))));
        let withheld = targets.extract_if(.., |(shard, _)| findings.guessed.contains(*shard)).count();
        if withheld > 0 {
            self.catalog.give_up_on(Item::Segment(id));
        }
        // The caller counts those that are left.
        work.damaged_files += withheld as u64;
    }
}

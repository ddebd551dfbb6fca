//! Opening a pool: finding its members, recovering its last state, and starting an epoch.
//!
//! Every check that can refuse the mount runs before the first write. An epoch then starts in two steps. A claim on a
//! quorum makes its counter known to every later mount; only then is its root written. So among roots that
//! have not diverged, the one with the highest counter and generation is safe to use.

mod fallback;
mod journals;
mod older;
mod recover;

use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;

use super::catalog::Contents;
use super::parts::Parts;
use super::watch::{Poll, identify_temporaries};
use crate::error::{Lacking, Refusal, Result, Warning};
use crate::format::{Epoch, FileName, MemberRecord, Root, Slot};
use crate::member::{self, Host, Member, Observation, State};
use crate::pool::{self, Discovery, Finding, Found, Keep, Options, Pool, StateChoice};
use crate::text::printable;
use fallback::Fallback;
use recover::Recovery;

/// What the index needs to pick up where it left off.
pub struct Recovered {
    /// From the last checkpoint. Empty in a new pool.
    pub state: Vec<u8>,
    /// The records of the transactions committed since, in order.
    pub records: Vec<Bytes>,
}

/// Returns parts that are ready for use, with no threads yet.
pub fn open(
    host: Arc<dyn Host>,
    dirs: &[PathBuf],
    options: Options,
) -> Result<(Parts, Vec<Warning>, Recovered)> {
    assert!(options.read_only || !options.salvage, "a salvage must not write");
    pool::check_mount_point(&options, dirs.iter().map(PathBuf::as_path))?;
    let mut discovery = Discovery::run(&host, dirs, &options)?;
    pool::check_mount_point(&options, discovery.slots.iter().filter_map(|slot| slot.record.path.as_deref()))?;
    let counter = (!options.read_only).then(|| discovery.next_counter()).transpose()?;
    let fallback = Fallback::new(&discovery, &options);
    let older =
        if options.state == Some(StateChoice::Older) { fallback.choose(&mut discovery)? } else { None };
    let until = older.as_ref().map(|state| state.last);
    let recovery = Recovery::read(&mut discovery, &options, until).map_err(|error| fallback.offer(error))?;

    let mut root = Root::clone(&discovery.root);
    if let Some(counter) = counter {
        older.iter().for_each(|state| root.history.cut_back(state.fork, state.last));
        root.history.begin(Epoch { counter, id: host.random() }, recovery.last());
        if older.is_some() {
            discovery.set_aside_newer(&root.history);
        }
        root.generation = 0;
        let record = |(slot, old): (&Finding, &MemberRecord)| MemberRecord {
            incarnation: old.incarnation,
            ..slot.record.clone()
        };
        root.members = discovery.slots.iter().zip(&root.members).map(record).collect();
        review_replacement(&mut root, &mut discovery);
    }
    let Discovery { origin, slots, mut warnings, .. } = discovery;
    if counter.is_some() && slots.iter().flat_map(|slot| &slot.found).any(|found| found.survey.is_outdated) {
        warnings.push(Warning::Converted);
    }
    let member =
        |(at, slot): (usize, &Finding)| Member::new(Slot(at as u8), slot.record.clone(), slot.queue.clone());
    let members = slots.iter().enumerate().map(member).collect();
    let pool = Pool::new(host, options, origin, root.history.epoch(), root.membership.clone(), members);
    let state = root.state.clone();
    let parts = Parts::new(pool, Arc::new(root));

    let started = load_catalog(&parts, slots, &recovery)
        .map_err(|error| fallback.offer(error))
        .and_then(|()| check_whole(&parts, fallback, older.is_some()))
        .map(|warning| warnings.extend(warning))
        .and_then(|()| start(&parts, &recovery, older.is_some()));
    started.inspect_err(|_| _ = parts.pool.close())?;
    Ok((parts, warnings, Recovered { state, records: recovery.take_records() }))
}

/// Drops a saved replacement if the pool has moved: this may be a copy, and the successor the original's.
fn review_replacement(root: &mut Root, discovery: &mut Discovery) {
    let Some(successor) = root.jobs.replace.as_ref().map(|replace| replace.path.clone()) else { return };
    if root.members.iter().zip(&discovery.root.members).any(|(now, before)| now.path != before.path) {
        log::warn!("gave up moving a member to {}: the members' paths have changed", printable(&successor));
        root.jobs.replace = None;
    } else {
        let is_about_it =
            |warning: &_| matches!(warning, Warning::LeftUntouched { path, .. } if *path == successor);
        discovery.warnings.retain(|warning| !is_about_it(warning));
    }
}

fn load_catalog(parts: &Parts, slots: Vec<Finding>, recovery: &Recovery) -> Result<()> {
    let Parts { pool, catalog, damage, pages, sealer, .. } = parts;
    let mut listings = Vec::new();
    for (at, slot) in slots.into_iter().enumerate() {
        let member = pool.members.get(Slot(at as u8));
        member.observe(Observation::Examined(slot.state));
        for (queue, Found { survey, directory, .. }) in slot.formers {
            pool.formers.keep_directory(
                MemberRecord { path: Some(survey.path), ..slot.record.clone() },
                queue,
                directory,
                survey.files,
                Keep::UntilClosed,
            );
        }
        let Some(found) = slot.found else { continue };
        catalog.admit(&member, found.directory, &found.survey.files, State::ONLINE);
        found.damage.iter().for_each(|name| damage.report_wrong_bytes(&member, format!("{name} is damaged")));
        listings.push((member, found.survey.files));
    }
    // The pages come first, because they say which shards there should be.
    identify_all_temporaries(parts, false);
    recovery.replay(pool, catalog, pages, sealer)?;
    pool.members
        .occupied()
        .minus(pool.members.slots_where(Member::is_open))
        .slots()
        .for_each(|slot| catalog.note_absent(slot));
    listings.iter().for_each(|(member, files)| catalog.take_stock(member, files));
    identify_all_temporaries(parts, true);
    Ok(())
}

/// Those that cannot be read now are kept, and tried again at each poll.
fn identify_all_temporaries(parts: &Parts, knows_segments: bool) {
    for member in parts.pool.members.online().iter().filter(|member| !member.temporaries.unknown().is_empty())
    {
        let (pool, catalog, reader) = (parts.pool.clone(), parts.catalog.clone(), member.clone());
        if let Err(error) =
            member::ask(&member.queue, move || identify_temporaries(&pool, &catalog, &reader, knows_segments))
        {
            log::warn!("{}: a temporary cannot be read: {error}", printable(member.name()));
        }
    }
}

/// Refuses to go on from a state that is not whole, if the user has a choice and has not made it.
fn check_whole(
    Parts { pool, catalog, walker, .. }: &Parts,
    fallback: Fallback,
    is_older: bool,
) -> Result<Option<Warning>> {
    // A bucket stands for the shards of the state that its member had reached, and not for an older one's.
    if is_older {
        walker.finish()?;
    }
    let behind = catalog.read(Contents::slots_behind);
    if behind.len() >= pool.geometry().data_shards.min(pool.origin.full.data_shards)
        && !pool.options.read_only
    {
        walker.check_ahead_of(behind);
    }
    let is_whole = !catalog.read(Contents::lacks_live_data);
    if is_older && !pool.options.read_only && !(is_whole && pool.quorum.is_met()) {
        return Err(Refusal::OlderStateIsPartial.into());
    }
    let Some(older) = (!is_whole).then(|| fallback.whole_older_state()).flatten() else { return Ok(None) };
    let warning = older.has_more.then_some(Warning::OlderStateIsKept);
    fallback.refusal(older, Lacking::Shards).filter(|_| !pool.options.read_only).map_or(Ok(warning), Err)
}

fn start(parts: &Parts, recovery: &Recovery, is_older: bool) -> Result<()> {
    if !parts.pool.options.read_only {
        start_epoch(parts, recovery)?;
        // A frame makes the newer state a diverged one, so that later mounts keep to the choice.
        if is_older {
            parts.writer.transaction().finish(&[]);
            parts.committer.commit()?;
        }
    }
    parts.monitor.poll(Poll::Routine);
    Ok(())
}

fn start_epoch(
    Parts { pool, catalog, sweeper, filler, roots, schedule, .. }: &Parts,
    recovery: &Recovery,
) -> Result<()> {
    // One at a time, so that a filesystem whose renames are not atomic can lose only one label to a power cut.
    for member in pool.members.online() {
        if let Err(error) = pool.quorum.write_on_all(&[member], |_, directory| directory.convert()) {
            log::debug!("a member is converted when it is next written: {error}");
        }
    }
    let claim = FileName::Claim(pool.epoch);
    pool.quorum.write_everywhere(move |member, directory| {
        directory.install_vital(claim, &[])?;
        member.temporaries.adopt(directory)
    })?;
    filler.fill_enough_members()?;
    recovery.secure_frames(pool, catalog)?;

    let obsolete = roots.take_turn(|turn| {
        let mut root = Root::clone(&catalog.root());
        let acks = turn.write(&mut root, catalog.read(Contents::filled_slots), &[])?;
        Result::Ok(catalog.adopt_root(Arc::new(root), &acks, &[]))
    })?;
    if catalog.read(|contents| !contents.journals.files().is_empty()) {
        schedule.request();
    }
    pool.lifecycle.start();
    sweeper.delete_later(obsolete);
    Ok(())
}

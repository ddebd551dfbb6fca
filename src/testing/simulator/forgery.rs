//! Pools whose members agree on nonsense with valid checksums. Any error is a fair answer, but no panic.

use std::ops::ControlFlow::Continue;
use std::sync::Arc;

use fastrand::Rng;

use super::found::Found;
use super::model::{Change, State};
use super::run::{Run, options};
use super::{SHAPES, workloads};
use crate::format::wire;
use crate::fs::Fs;
use crate::index::Changes;
use crate::member::PAGE_BYTES;
use crate::testing::disk::SimHost;
use crate::testing::untrusted::mutate;

const MEMBERS: usize = 6;

/// Changes the body of one envelope in the file, and makes its checksum match.
fn forge_envelope(file: &mut Vec<u8>, rng: &mut Rng) {
    let envelope_at = |start: usize| {
        let magic = *file[start..].first_chunk()?;
        Some((start, magic, wire::unwrap(&magic, &file[start..])?.to_vec()))
    };
    let envelopes: Vec<_> = (0..file.len()).step_by(PAGE_BYTES).filter_map(envelope_at).collect();
    let (start, magic, mut body) = rng.choice(envelopes).unwrap();
    // Most of a long frame is file data, and its structure lies at the two ends.
    let middle = if rng.bool() && body.len() > 300 { body.split_off(150) } else { Vec::new() };
    mutate(&mut body, rng);
    let forged = wire::wrap(&magic, |out| out.extend([body, middle].concat()));
    file.splice(start..file.len().min(start + forged.len()), forged);
}

fn forge_files(host: &SimHost, kind: &str, rng: &mut Rng) {
    let (paths, seed) = (SimHost::paths(MEMBERS), rng.u64(..));
    let skipped = if rng.u8(..4) == 0 { rng.usize(..MEMBERS) } else { 0 };
    for path in &paths[skipped..] {
        for name in host.names(path).iter().filter(|name| name.starts_with(kind)) {
            host.damage_file(path, name, |file| forge_envelope(file, &mut Rng::with_seed(seed)));
        }
    }
}

/// Drops, alters or misfiles a few of the filesystem's entries.
fn forge_entries(fs: &Fs, rng: &mut Rng) {
    let mut entries = Vec::new();
    let collect = |key: &[u8], value: &[u8]| {
        entries.push((key.to_vec(), value.to_vec()));
        Continue(())
    };
    fs.index().scan(&[], &[0xff], collect).unwrap();
    let mut changes = Changes::default();
    for _ in 0..rng.usize(1..4) {
        let (mut key, mut value) = rng.choice(&entries).unwrap().clone();
        match rng.u8(..6) {
            0 => {
                changes.delete(&key);
                continue;
            }
            1 => mutate(&mut key, rng),
            2 => value.clone_from(&rng.choice(&entries).unwrap().1),
            _ => mutate(&mut value, rng),
        }
        changes.put(&key, &value);
    }
    fs.index().apply(fs.store().transaction(), changes);
}

/// Returns whether everything worked.
fn use_pool(fs: &Fs, mut state: State, rng: &mut Rng) -> bool {
    let mut outcomes = vec![Found::read(fs).is_ok_and(|found| found.is_whole())];
    outcomes.extend((0..20).map(|_| state.change(fs, Change::pick(rng), rng).is_ok()));
    let store = fs.store();
    outcomes.extend([
        fs.sync().is_ok(),
        fs.maintain().is_ok(),
        store.rebuild().is_ok(),
        store.scrub().is_ok(),
    ]);
    outcomes.extend([
        fs.damaged_files().is_ok(),
        fs.space().usage().total_bytes > 0,
        store.status().can_lose > 0,
    ]);
    outcomes.push(fs.close().is_ok());
    !outcomes.contains(&false)
}

/// Forges one pool for each seed, and expects that some are noticed and some are not.
fn survive(seeds: u64, forge: impl Fn(Arc<SimHost>, &mut Rng) -> Option<Arc<Fs>>) {
    let mut run = Run::start(SHAPES[0], 0, 0, None).unwrap();
    workloads::CLEAN.setup.iter().for_each(|action| run.act(action).unwrap());
    let is_usable = |&seed: &u64| {
        println!("seed {seed}");
        let rng = &mut Rng::with_seed(seed);
        forge(run.host().after_kill(rng.u64(..)), rng)
            .is_some_and(|fs| use_pool(&fs, State::clone(run.state()), rng))
    };
    let usable = (1..=seeds).filter(is_usable).count() as u64;
    assert!((1..seeds).contains(&usable), "{usable} were usable");
}

fn open(host: Arc<SimHost>) -> Option<Arc<Fs>> {
    Fs::open(host, &SimHost::paths(MEMBERS), options()).ok()
}

#[test]
fn forged_labels_roots_and_journals_cause_no_panic() {
    survive(600, |host, rng| {
        forge_files(&host, rng.choice(["label", "root", "root", "journal", "journal"]).unwrap(), rng);
        open(host)
    });
}

#[test]
fn forged_index_entries_cause_no_panic() {
    survive(300, |host, rng| open(host).inspect(|fs| forge_entries(fs, rng)));
}

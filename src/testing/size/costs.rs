//! What single steps cost: mounting, committing, cleaning a segment, a checkpoint, and starting a rebuild.

use super::specimen::{Mount, Specimen, Threads};
use super::{Results, mebibytes, median, milliseconds, wait_until};
use crate::fs::Kind;
use crate::testing::lean::Tally;

/// Enough for the small page files that they leave to be merged twice.
const SMALL_CHECKPOINTS: usize = 40;
/// Close to the most that the index holds in memory before a checkpoint is due.
const FILES_BEFORE_A_CRASH: u64 = 40_000;
const COMMITS_PER_ROUND: usize = 201;
const CLEANINGS_PER_ROUND: usize = 7;

/// Mounts with no threads, so that every call is one that the mount had to wait for.
pub fn count_mount(pool: &Specimen) -> (Mount<'_>, Tally) {
    let before = pool.host.counts();
    (pool.mount(Threads::None), pool.host.counts().most_since(&before))
}

pub fn clean_mounts(results: &Results, pool: &Specimen, rounds: u64) {
    let (mount, calls) = count_mount(pool);
    results.record(pool, "mount-listings", calls.shard_listings as f64);
    results.record(pool, "mount-calls", calls.calls as f64);
    mount.close();
    (0..rounds).for_each(|_| time_mount(results, pool, "mount").close());
}

pub fn mounts_after_crashes(results: &Results, pool: &Specimen, rounds: u64) {
    for _ in 0..rounds {
        let mount = pool.mount(Threads::None);
        let (directory, before) = (mount.create_new(Kind::Directory), pool.host.counts());
        for number in 0..FILES_BEFORE_A_CRASH.min(pool.count / 10) {
            mount.create(directory, &number.to_string(), Kind::File);
        }
        mount.fs.sync().unwrap();
        results.record(
            pool,
            "crash-journal",
            mebibytes(pool.host.counts().most_since(&before).written_bytes),
        );
        drop(mount);
        time_mount(results, pool, "crash").close();
    }
}

/// Times a mount with cold caches, up to the first answer from the top directory.
fn time_mount<'a>(results: &Results, pool: &'a Specimen, figure: &str) -> Mount<'a> {
    pool.go_cold();
    let (before, started) = (pool.host.counts(), std::time::Instant::now());
    let mount = pool.mount(Threads::All);
    mount.file(0);
    results.record(pool, figure, started.elapsed().as_secs_f64());
    let calls = pool.host.counts().most_since(&before);
    results.record(pool, &format!("{figure}-seeks"), calls.seeks as f64);
    results.record(pool, &format!("{figure}-read"), mebibytes(calls.read_bytes));
    mount
}

/// The most that a member is written for one small change and its checkpoint.
pub fn small_checkpoint_bytes(pool: &Specimen) -> u64 {
    let mount = pool.mount(Threads::None);
    let change = |_| {
        let before = pool.host.counts();
        mount.change_a_file();
        mount.fs.index().checkpoint().unwrap();
        pool.host.counts().most_since(&before).written_bytes
    };
    let most_bytes = (0..SMALL_CHECKPOINTS).map(change).max().unwrap();
    mount.close();
    most_bytes
}

/// The two pools take turns. Charging is off, since seeks that both pay would hide work that grows with the pool.
pub fn commits_and_cleaning(results: &Results, pair: &[Specimen; 2], rounds: u64) {
    let mounts = pair.each_ref().map(|pool| pool.mount(Threads::None));
    mounts.iter().for_each(Mount::settle);
    for _ in 0..rounds {
        for mount in &mounts {
            results.record(mount.pool, "commit", median_commit_ms(mount, COMMITS_PER_ROUND));
        }
        let turns: Vec<_> = (0..CLEANINGS_PER_ROUND).map(|_| mounts.each_ref().map(cleaning_ms)).collect();
        for (at, pool) in pair.iter().enumerate() {
            results.record(pool, "choose", median(turns.iter().map(|turn| turn[at])));
        }
    }
    mounts.into_iter().for_each(Mount::close);
}

/// Of a small write and its sync.
pub fn median_commit_ms(mount: &Mount<'_>, count: usize) -> f64 {
    let ino = mount.create_new(Kind::File);
    let commit = || {
        mount.write(ino, 0, &[1; 16]);
        mount.fs.sync().unwrap();
    };
    let median_ms = median((0..count).map(|_| milliseconds(commit)));
    mount.truncate(ino);
    median_ms
}

/// A round of the cleaner that has one segment to find, with next to nothing in it to move.
fn cleaning_ms(mount: &Mount<'_>) -> f64 {
    let ino = mount.write_segments(1);
    mount.punch(ino, 16..mount.fs.store().segment_bytes());
    mount.fs.sync().unwrap();
    let round_ms = milliseconds(|| assert!(mount.fs.clean_once().unwrap()));
    mount.truncate(ino);
    mount.fs.sync().unwrap();
    round_ms
}

pub fn rebuild_starts(results: &Results, pair: &[Specimen; 2], rounds: u64) {
    for pool in (0..rounds).flat_map(|_| pair) {
        pool.host.exchange(0);
        let mount = pool.mount(Threads::All);
        pool.go_cold();
        results.record(pool, "rebuild-start", start_rebuild(&mount));
        mount.close();
    }
}

/// Plugs in the first member's disk, which is blank. Returns the milliseconds until the rebuilder has chosen an item.
pub fn start_rebuild(mount: &Mount<'_>) -> f64 {
    let store = mount.fs.store();
    let has_begun = || store.progress().rebuild.is_some_and(|rebuild| rebuild.elapsed_seconds > 0.0);
    assert!(!has_begun());
    mount.pool.host.set_plugged(0, true);
    std::thread::scope(|scope| {
        // This has the members polled, which would otherwise happen at some time within a second.
        scope.spawn(|| wait_until(|| store.status().rebuild.is_some()));
        milliseconds(|| wait_until(has_begun))
    })
}

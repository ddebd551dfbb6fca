//! The benchmark of very large pools: the real store and filesystem, on [lean members](super::lean).
//!
//! `scripts/bench.sh --rows simulated` runs it, and `docs/performance.md` says what each figure means.

mod costs;
mod memory;
mod process;
mod specimen;
mod waits;

use std::fs::{File, OpenOptions};
use std::io::Write;
use std::time::{Duration, Instant};

use specimen::{Bulk, Specimen, Threads};

/// Prints the figures, and adds them to the file that `HADAFS_RESULTS` names, if it names one.
struct Results {
    file: Option<File>,
    started: Instant,
}

impl Results {
    fn open() -> Self {
        let append = |path| OpenOptions::new().append(true).create(true).open(path).unwrap();
        Self { file: std::env::var_os("HADAFS_RESULTS").map(append), started: Instant::now() }
    }

    fn record(&self, pool: &Specimen, figure: &str, value: f64) {
        println!("[{:3} s] {}: {figure} {value:.3}", self.started.elapsed().as_secs(), pool.name);
        if let Some(mut file) = self.file.as_ref() {
            file.write_all(format!("size-{}-{figure}\thadafs\t{value}\n", pool.name).as_bytes()).unwrap();
        }
    }
}

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().unwrap_or_else(|_| panic!("{name} is no number")))
}

fn milliseconds(action: impl FnOnce()) -> f64 {
    let started = Instant::now();
    action();
    started.elapsed().as_secs_f64() * 1e3
}

fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values = Vec::from_iter(values);
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

fn mebibytes(bytes: u64) -> f64 {
    bytes as f64 / f64::from(1 << 20)
}

#[track_caller]
fn wait_until(mut is_true: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(120);
    while !is_true() {
        assert!(Instant::now() < deadline, "it is still false after two minutes");
        std::thread::sleep(Duration::from_millis(1));
    }
}

#[test]
#[ignore = "a benchmark, which scripts/bench.sh runs"]
fn benchmark() {
    crate::member::limit_free_heap();
    let (results, rounds) = (Results::open(), setting("HADAFS_ROUNDS", 3));
    let build = |bulk, count: u64| {
        let pair = [Specimen::build(bulk, count / 10, "-tenth"), Specimen::build(bulk, count, "")];
        pair.iter().for_each(|pool| results.record(pool, "count", pool.count as f64));
        pair
    };
    let pairs = std::thread::scope(|scope| {
        let files = scope.spawn(|| build(Bulk::Files, setting("HADAFS_FILES", 10_000_000)));
        [build(Bulk::Segments, setting("HADAFS_SEGMENTS", 3_000_000)), files.join().unwrap()]
    });
    for pair in pairs {
        let pool = &pair[1];
        costs::clean_mounts(&results, pool, rounds);
        costs::commits_and_cleaning(&results, &pair, rounds);
        results.record(pool, "checkpoint", costs::small_checkpoint_bytes(pool) as f64 / 1024.0);
        waits::at_rest_and_beside_background_work(&results, pool);
        costs::mounts_after_crashes(&results, pool, rounds);
        memory::measure(&results, pool);
        // These come last, since they leave a member half rebuilt.
        waits::beside_a_rebuild(&results, pool);
        costs::rebuild_starts(&results, &pair, rounds);
    }
}

#[test]
fn a_mount_lists_no_shard_directory_and_a_small_change_writes_little() {
    let pool = Specimen::build(Bulk::Segments, 5000, "");
    let (mount, calls) = costs::count_mount(&pool);
    assert_eq!(calls.shard_listings, 0);
    let before = pool.host.counts();
    mount.settle();
    assert!(pool.host.counts().most_since(&before).shard_listings > 0, "the walk has something to list");
    mount.close();
    assert!(costs::small_checkpoint_bytes(&pool) < 1 << 20);
    assert!(pool.mount(Threads::None).fs.audit().live_bytes > 4900 * 4096);
}

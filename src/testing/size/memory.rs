//! The memory of a mounted pool: what the process has resident, less what the members take.

use std::time::{Duration, Instant};

use super::process::Baseline;
use super::specimen::{Mount, Specimen, Threads};
use super::{Results, mebibytes};
use crate::fs::Kind;
use crate::testing::lean::LeanHost;

/// About as many as the kernel keeps in a gigabyte of its own caches.
const MAX_PINNED_FILES: u64 = 1_000_000;
/// Enough to fill the cache of checksums, and with the pages that they need, the cache of the index.
const SCATTERED_READS: u64 = 50_000;
/// Enough for the changes in memory to cause checkpoints.
const NEW_FILES: u64 = 150_000;
const REQUEST_BYTES: u64 = 1 << 20;
/// Several times the cache of what is read ahead, unless the segments are tiny.
const STREAM_SEGMENTS: u64 = 8;
const BUSY: Duration = Duration::from_secs(5);

pub fn measure(results: &Results, pool: &Specimen) {
    let baseline = Baseline::take(LeanHost::mapped_bytes());
    results.record(pool, "memory-before", mebibytes(baseline.excess_bytes()));
    let mount = pool.mount(Threads::All);
    mount.settle();
    results.record(pool, "memory-mounted", mebibytes(baseline.excess_bytes()));
    fill_caches(&mount);
    keep_busy(&mount);
    results.record(pool, "memory", mebibytes(baseline.peak_excess_bytes()));
    mount.close();
}

fn fill_caches(mount: &Mount<'_>) {
    let Mount { fs, pool } = mount;
    (0..pool.files.min(MAX_PINNED_FILES)).for_each(|number| _ = fs.pins().pin(mount.file(number)).unwrap());
    for _ in 0..SCATTERED_READS.min(pool.count / 10) {
        let (ino, mut byte) = (mount.file(fastrand::u64(..pool.files)), [1]);
        assert_eq!(
            (fs.files().read(ino, fastrand::u64(..pool.file_bytes), &mut byte).unwrap(), byte),
            (1, [0])
        );
    }
    let directory = mount.create_new(Kind::Directory);
    for number in 0..NEW_FILES.min(pool.count / 10) {
        mount.create(directory, &number.to_string(), Kind::File);
    }
}

/// Writes one stream, reads another and creates files, all at once. The disks are slow, so the queues fill.
fn keep_busy(mount: &Mount<'_>) {
    let segment_bytes = mount.fs.store().segment_bytes();
    let mut request = vec![0; REQUEST_BYTES.min(segment_bytes) as usize];
    fastrand::fill(&mut request);
    let (request_bytes, [written, read]) =
        (request.len() as u64, [(); 2].map(|()| mount.create_new(Kind::File)));
    let requests = STREAM_SEGMENTS * segment_bytes / request_bytes;
    (0..requests).for_each(|number| mount.write(read, number * request_bytes, &request));
    let directory = mount.create_new(Kind::Directory);

    mount.pool.host.set_charging(true);
    let deadline = Instant::now() + BUSY;
    let steps = || (0u64..).take_while(|_| Instant::now() < deadline);
    std::thread::scope(|scope| {
        scope.spawn(|| steps().for_each(|step| mount.write(written, step * request_bytes, &request)));
        scope.spawn(|| steps().for_each(|step| _ = mount.create(directory, &step.to_string(), Kind::File)));
        let mut found = vec![0; request.len()];
        for step in steps() {
            mount.fs.files().read(read, step % requests * request_bytes, &mut found).unwrap();
            assert!(found == request);
        }
    });
}

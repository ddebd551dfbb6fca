//! How long operations take on hard disks: at rest, and beside each kind of background work.

use std::thread::{scope, sleep};
use std::time::Duration;

use crossbeam_channel::{Receiver, RecvTimeoutError};

use super::costs::{median_commit_ms, start_rebuild};
use super::process::processor_time;
use super::specimen::{Mount, Specimen, Threads};
use super::{Results, median, milliseconds, wait_until};
use crate::fs::{Ino, Kind};
use crate::store::MemberState;

/// How long work is watched that would take too long to finish.
const WATCHED: Duration = Duration::from_secs(3);
const IDLE: Duration = Duration::from_secs(5);
/// Slow enough that the cleaner does not take the user for busy.
const USER_PAUSE: Duration = Duration::from_millis(20);
const STATUS_PAUSE: Duration = Duration::from_millis(200);
const CHANGES_PER_CHECKPOINT: usize = 2000;
const SEGMENTS_TO_CLEAN: u64 = 4;

/// Someone who works on one file, whose pages are cached, and someone who asks for the status.
struct Users<'a> {
    results: &'a Results,
    mount: &'a Mount<'a>,
    ino: Ino,
}

impl<'a> Users<'a> {
    fn new(results: &'a Results, mount: &'a Mount<'a>) -> Self {
        let users = Self { results, mount, ino: mount.create_new(Kind::File) };
        users.longest_operation_ms();
        users
    }

    fn longest_operation_ms(&self) -> f64 {
        let (fs, ino) = (&self.mount.fs, self.ino);
        let times = [
            milliseconds(|| self.mount.write(ino, 0, &[1; 16])),
            milliseconds(|| assert_eq!(fs.files().read(ino, 0, &mut [0; 16]).unwrap(), 16)),
            milliseconds(|| fs.sync().unwrap()),
            milliseconds(|| assert!(fs.space().usage().available_bytes > 0)),
        ];
        times.into_iter().fold(0.0, f64::max)
    }

    /// Turns charging on, and records their longest waits while `work` runs.
    fn watch(&self, name: &str, work: impl FnOnce()) {
        let pool = self.mount.pool;
        pool.host.set_charging(true);
        scope(|scope| {
            let (running, stopped) = crossbeam_channel::bounded::<()>(0);
            let also_stopped = stopped.clone();
            let user = scope.spawn(move || longest(&stopped, USER_PAUSE, || self.longest_operation_ms()));
            let status = scope.spawn(move || longest(&also_stopped, STATUS_PAUSE, || status_ms(self.mount)));
            work();
            drop(running);
            self.results.record(pool, &format!("wait-{name}"), user.join().unwrap());
            self.results.record(pool, &format!("status-{name}"), status.join().unwrap());
        });
    }
}

fn longest(stopped: &Receiver<()>, pause: Duration, measure: impl Fn() -> f64) -> f64 {
    let mut longest = measure();
    while stopped.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
        longest = longest.max(measure());
    }
    longest
}

fn status_ms(mount: &Mount<'_>) -> f64 {
    milliseconds(|| drop(mount.fs.store().status()))
}

pub fn at_rest_and_beside_background_work(results: &Results, pool: &Specimen) {
    pool.go_cold();
    let mount = pool.mount(Threads::All);
    let (store, users) = (mount.fs.store(), Users::new(results, &mount));
    // The walk lets the first seconds of a mount go by.
    let before = pool.host.counts();
    users.watch("walk", || sleep(2 * WATCHED));
    results.record(pool, "walk-listings", pool.host.counts().most_since(&before).shard_listings as f64);

    mount.settle();
    at_rest(results, &mount);

    pool.host.set_charging(false);
    (0..CHANGES_PER_CHECKPOINT).for_each(|_| mount.change_a_file());
    users.watch("checkpoint", || mount.fs.index().checkpoint().unwrap());

    pool.host.set_charging(false);
    let (sparse, segment_bytes) = (mount.write_segments(SEGMENTS_TO_CLEAN), store.segment_bytes());
    let cleaned_bytes = store.space().reclaimable_bytes + segment_bytes;
    users.watch("cleaner", || {
        for start in (0..SEGMENTS_TO_CLEAN).map(|segment| segment * segment_bytes) {
            mount.punch(sparse, start..start + segment_bytes * 3 / 4);
        }
        wait_until(|| store.space().reclaimable_bytes < cleaned_bytes);
    });

    let is_away =
        || matches!(store.progress().members[1].state, MemberState::Unmounted | MemberState::Missing);
    users.watch("absence", || {
        pool.host.set_plugged(1, false);
        wait_until(is_away);
        sleep(WATCHED / 2);
        // A disk that was away comes back with nothing cached.
        pool.host.drop_cache(1);
        pool.host.set_plugged(1, true);
        wait_until(|| !is_away());
        sleep(WATCHED);
    });
    mount.settle();
    mount.close();
}

fn at_rest(results: &Results, mount: &Mount<'_>) {
    let pool = mount.pool;
    pool.host.set_charging(true);
    // The threads need a round to see that there is nothing to do, and the polls fill the cache.
    sleep(WATCHED);
    let (counts, before) = (pool.host.counts(), processor_time());
    sleep(IDLE);
    results.record(pool, "idle", 100.0 * (processor_time() - before).div_duration_f64(IDLE));
    results.record(pool, "idle-seeks", pool.host.counts().most_since(&counts).seeks as f64);
    results.record(pool, "status", median((0..11).map(|_| status_ms(mount))));
    results.record(pool, "df", median((0..11).map(|_| milliseconds(|| _ = mount.fs.space().usage()))));
    results.record(pool, "fsync", median_commit_ms(mount, 21));
}

pub fn beside_a_rebuild(results: &Results, pool: &Specimen) {
    pool.host.exchange(0);
    let mount = pool.mount(Threads::All);
    pool.go_cold();
    Users::new(results, &mount).watch("rebuild", || {
        start_rebuild(&mount);
        sleep(WATCHED);
    });
    mount.close();
}

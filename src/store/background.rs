//! The store's own threads, and the single step that stands in for them when there are none.

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::{Error, Result, Store};

/// Enough to keep encoding while others wait for their members' disks.
const SEALERS: usize = 3;
const REBUILDERS: usize = 3;
const SECOND: Duration = Duration::from_secs(1);

/// Wakes threads that have run out of work. A notice given while they were working is not lost.
#[derive(Default)]
pub struct Signal {
    notices: Mutex<u64>,
    condvar: Condvar,
}

impl Signal {
    pub fn notify(&self) {
        *self.notices.lock() += 1;
        self.condvar.notify_all();
    }

    /// Waits for a notice after the `seen` one, or for `limit`.
    fn wait(&self, seen: u64, limit: Duration) {
        self.condvar.wait_while_for(&mut self.notices.lock(), |notices| *notices == seen, limit);
    }
}

#[derive(Default)]
pub struct Background {
    pub sealer: Signal,
    pub monitor: Signal,
    pub rebuilder: Signal,
    timer: Signal,
    threads: Mutex<Vec<JoinHandle<()>>>,
}

struct Chore {
    name: &'static str,
    threads: usize,
    signal: fn(&Background) -> &Signal,
    period: Duration,
    /// Returns whether there may be more to do at once.
    step: fn(&Store) -> Result<bool>,
}

const MONITOR: Chore = Chore {
    name: "monitor",
    threads: 1,
    signal: |all| &all.monitor,
    period: SECOND,
    step: Store::monitor_step,
};

const WRITING_CHORES: [Chore; 3] = [
    Chore {
        name: "sealer",
        threads: SEALERS,
        signal: |all| &all.sealer,
        period: SECOND,
        step: Store::seal_step,
    },
    Chore {
        name: "committer",
        threads: 1,
        signal: |all| &all.timer,
        period: Duration::from_millis(200),
        step: Store::commit_step,
    },
    Chore {
        name: "rebuilder",
        threads: REBUILDERS,
        signal: |all| &all.rebuilder,
        period: SECOND,
        step: Store::rebuild_step,
    },
];

impl Chore {
    fn run(&self, store: &Store) {
        let signal = (self.signal)(&store.background);
        let mut failing = false;
        loop {
            let seen = *signal.notices.lock();
            if store.is_closed() {
                return;
            }
            let result = (self.step)(store);
            match &result {
                Ok(true) => {}
                Ok(false) => signal.wait(seen, self.period),
                Err(error) => {
                    if !failing && !store.is_closed() {
                        log::warn!("the {} will keep trying: {error}", self.name);
                    }
                    store.pause(SECOND);
                }
            }
            failing = result.is_err();
        }
    }
}

impl Store {
    pub(super) fn start_threads(self: &Arc<Self>) -> Result<()> {
        let writing: &[Chore] = if self.options.read_only { &[] } else { &WRITING_CHORES };
        for chore in writing.iter().chain([&MONITOR]) {
            for _ in 0..chore.threads {
                let store = self.clone();
                let thread =
                    std::thread::Builder::new().name(chore.name.into()).spawn(move || chore.run(&store));
                let thread =
                    thread.map_err(|error| Error::Failed(format!("cannot start a thread: {error}")))?;
                self.background.threads.lock().push(thread);
            }
        }
        Ok(())
    }

    /// The store must be marked closed and its lanes left out, which ends every wait.
    pub(super) fn stop_threads(&self) {
        let all = &self.background;
        [&all.sealer, &all.monitor, &all.rebuilder, &all.timer].into_iter().for_each(Signal::notify);
        let threads = std::mem::take(&mut *all.threads.lock());
        for thread in threads {
            if let Err(panic) = thread.join() {
                std::panic::resume_unwind(panic);
            }
        }
    }

    /// Sleeps, but not past the store's closing.
    pub(super) fn pause(&self, duration: Duration) {
        let timer = &self.background.timer;
        timer.condvar.wait_while_for(&mut timer.notices.lock(), |_| !self.is_closed(), duration);
    }

    /// Does once what the threads would do, commits aside.
    #[cfg(test)]
    pub fn maintain(&self) -> Result<()> {
        self.look_at_members(super::pool::Urge::Fresh);
        if !self.options.read_only {
            while self.seal_step()? {}
            while self.rebuild_step()? {}
        }
        Ok(())
    }
}

//! Opening a pool for a mount, with patience for what time will cure.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use super::events::Notifier;
use super::{Request, fallback};
use crate::cli::output::{self, shell_word};
use crate::cli::{Failure, Result};
use crate::control::{Client, MountTable};
use crate::fs::Fs;
use crate::member::Posix;
use crate::store::{self, PoolId};

const LATE_MEMBER_INTERVAL: Duration = Duration::from_millis(500);
const BUSY_INTERVAL: Duration = Duration::from_millis(20);
/// For a daemon to notice that `umount` has taken its mount away.
const NOTICE_PATIENCE: Duration = Duration::from_secs(1);
/// For a holder that we cannot ask: `status`, or a daemon that is starting or dying.
const STRANGER_PATIENCE: Duration = Duration::from_secs(5);
/// For a daemon that is closing. Its own deadlines end that much sooner.
const CLOSING_PATIENCE: Duration = Duration::from_secs(600);

pub fn open(request: &Request, notifier: Option<&Notifier>) -> Result<Arc<Fs>> {
    let (started, wait) = (Instant::now(), request.options.wait);
    let attempt = |dirs: &[PathBuf]| {
        when_free(|| {
            let on_event = notifier.map(Notifier::fresh_callback);
            Fs::open(Arc::new(Posix), dirs, store::Options { on_event, ..request.options.store.clone() })
        })
    };
    let mut is_waiting = false;
    loop {
        let mut outcome = attempt(&request.dirs)?;
        if request.from_fstab
            && matches!(outcome, Err(store::Error::Failed(_)))
            && let Some(other) = fallback::other_member(&request.dirs[0], &request.options.store)
        {
            outcome = attempt(&[other])?;
        }
        match outcome {
            Err(store::Error::Failed(why)) if started.elapsed() < wait => {
                if !std::mem::replace(&mut is_waiting, true) {
                    output::note(&format!(
                        "waiting up to {} for members: {why}",
                        output::duration(wait.as_secs_f64())
                    ));
                }
                thread::sleep(LATE_MEMBER_INTERVAL);
            }
            outcome => return Ok(outcome?),
        }
    }
}

/// Repeats `open` while the pool's holder is on its way out. Fails if the holder stays; otherwise passes on what
/// `open` gave.
pub fn when_free<T>(mut open: impl FnMut() -> store::Result<T>) -> Result<store::Result<T>> {
    let mut wait = Wait::default();
    loop {
        match open() {
            Err(store::Error::Busy { path, pool }) => wait.for_holder(&path, pool)?,
            outcome => return Ok(outcome),
        }
    }
}

#[derive(Default)]
struct Wait {
    first_busy: Option<Instant>,
    last_closing: Option<Instant>,
}

impl Wait {
    fn for_holder(&mut self, path: &Path, pool: PoolId) -> Result<()> {
        let first_busy = *self.first_busy.get_or_insert_with(Instant::now);
        let waited = self.last_closing.unwrap_or(first_busy).elapsed();
        let table = MountTable::read()?;
        let daemons = Client::for_pool(&table, &pool.to_string());
        let problem = if daemons.iter().any(|daemon| daemon.hello.closing) {
            self.last_closing = Some(Instant::now());
            (first_busy.elapsed() > CLOSING_PATIENCE)
                .then(|| "its last daemon is still closing. See its log.".into())
        } else if let Some(daemon) = daemons.first() {
            let (pid, point) = (daemon.hello.pid, &daemon.hello.mount_point);
            if table.of_device(&daemon.hello.device).is_some() {
                let word = shell_word(point);
                Some(format!(
                    "the pool is already mounted on {point}. Use it there, or run: hadafs unmount {word}"
                ))
            } else {
                (waited > NOTICE_PATIENCE).then(|| {
                    format!(
                        "the pool is still in use through its mount on {point}, by open files or in another \
                         namespace. Close those, or stop its daemon with: kill {pid}"
                    )
                })
            }
        } else {
            (waited > STRANGER_PATIENCE).then(|| {
                "the pool is in use by another process, user or machine. Unmount it there, or let extract finish.".into()
            })
        };
        drop(daemons);
        match problem {
            Some(problem) => Err(Failure::at(path, problem)),
            None => {
                thread::sleep(BUSY_INTERVAL);
                Ok(())
            }
        }
    }
}

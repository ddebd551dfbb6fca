//! The process that serves a mount: start-up, signals, events, logging and shutdown.
//!
//! A caller forks with [`background::fork`] unless it stays in the foreground, starts the [`logging`], mounts with
//! [`Daemon::start`], and serves with [`Daemon::run`]. This module prints nothing. It returns typed errors and
//! notices, and the caller's [`Wording`] gives the text for the log, for clients and for the `on_event` program.

pub mod background;
mod boot_note;
mod config;
mod error;
mod events;
pub mod logging;
mod open;
mod session;
mod signals;

use std::sync::Arc;

pub use config::{Config, LogTarget, Options};
pub use error::{Error, Notice, Result, Wording};
use events::Events;
pub use session::Ending;
use session::Session;

use crate::fs::Fs;
use crate::store::Status;
use crate::text::printable;

/// A pool that is mounted and being served.
pub struct Daemon {
    config: Config,
    wording: Wording,
    fs: Arc<Fs>,
    session: Session,
    events: Events,
    status_at_mount: Status,
}

impl Daemon {
    /// Opens the pool and mounts it. All paths in `config` must be absolute.
    pub fn start(config: Config, wording: Wording, notify: &dyn Fn(Notice)) -> Result<Daemon> {
        crate::member::limit_free_heap();
        let events = Events::new(config.options.on_event.clone(), wording.event)?;
        // The daemon must not keep its caller's directory busy.
        std::env::set_current_dir("/")?;

        let mounted = open::open(&config, &events, notify).and_then(|fs| {
            let session = Session::start(&config, fs.clone(), wording).inspect_err(|_| {
                if let Err(error) = fs.close() {
                    notify(Notice::CloseFailed(error));
                }
            })?;
            Ok((fs, session))
        });
        // The error is logged as well as returned, because at boot nobody may see stderr.
        let (fs, session) = mounted.inspect_err(|error| logging::copy_of_stderr(&(wording.error)(error)))?;
        let status_at_mount = fs.store().progress();
        if config.from_fstab {
            boot_note::save(&config.dirs[0], &status_at_mount, notify);
        }
        Ok(Daemon { config, wording, fs, session, events, status_at_mount })
    }

    pub fn status_at_mount(&self) -> &Status {
        &self.status_at_mount
    }

    /// What the store found amiss while it opened the pool.
    pub fn warnings(&self) -> &[crate::error::Warning] {
        self.fs.store().warnings()
    }

    /// Calls `on_ready`, serves until the pool is unmounted or a signal arrives, and closes the pool.
    pub fn run(self, on_ready: impl FnOnce()) -> Result<Ending> {
        let Daemon { config, wording, session, events, status_at_mount: status, .. } = self;
        log::info!("mounted pool {} on {}: {}", status.pool, printable(&config.mount_point), status.state);
        let runner = events.start_program(status.pool, config.mount_point).unwrap_or_else(|error| {
            log::error!("events will not be reported: {error}");
            None
        });
        on_ready();

        let outcome = session.run_until_stopped();
        if let Some(runner) = runner {
            runner.finish();
        }
        outcome.inspect_err(|error| logging::copy_of_stderr(&(wording.error)(error)))
    }
}

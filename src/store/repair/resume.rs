//! Who drives a job that can outlast its mount: a command, or else a background thread.
//!
//! A command takes the job over from the thread, and keeps it until it ends. So only a job that an earlier mount
//! left is ever in the background, and its outcome goes to whoever asks for it meanwhile.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use parking_lot::Mutex;

use crate::error::{Error, Result};
use crate::pool::Pool;

pub struct Resumable<State> {
    /// Held for a whole command or a whole step, and so across I/O.
    state: Mutex<State>,
    has_command: AtomicBool,
}

impl<State> Resumable<State> {
    pub fn new(state: State) -> Self {
        Self { state: Mutex::new(state), has_command: AtomicBool::new(false) }
    }

    /// Runs a command, once the thread has finished its step. `None` if another command is running.
    pub fn command<T>(&self, command: impl FnOnce(&mut State) -> T) -> Option<T> {
        if self.has_command.swap(true, SeqCst) {
            return None;
        }
        let outcome = command(&mut self.state.lock());
        self.has_command.store(false, SeqCst);
        Some(outcome)
    }

    /// Takes one of the thread's steps, unless a command wants the job or the pool cannot be written. Returns
    /// whether there may be more to do at once.
    pub fn step(&self, pool: &Pool, step: impl FnOnce(&mut State) -> Result<bool>) -> Result<bool> {
        match self.state.try_lock() {
            Some(mut state) if !self.has_command.load(SeqCst) && pool.quorum.may_write() => step(&mut state),
            _ => Ok(false),
        }
    }
}

/// Whether the error is the pool's rather than the job's, so that the job should wait instead of giving up.
pub fn is_interruption(pool: &Pool, error: &Error) -> bool {
    matches!(error, Error::Failed(_) | Error::Busy { .. }) || pool.lifecycle.is_closed()
}

//! Running the rebuilds, scrubs and other jobs that clients ask for.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;
use std::time::Duration;

use crossbeam_channel::RecvTimeoutError;

use super::{Job, Reach, Report, ServerError, Wording};
use crate::fs::{Defragmented, Fs, Ino};
use crate::store::{self, Change, Forecast, Status};

/// Well below the limit on connections, so that `status` can still connect.
const MAX_JOBS: usize = 8;
const PROGRESS_INTERVAL: Duration = Duration::from_millis(200);

pub struct Jobs {
    fs: Arc<Fs>,
    wording: Wording,
    running: AtomicUsize,
}

impl Jobs {
    pub fn new(fs: Arc<Fs>, wording: Wording) -> Jobs {
        Jobs { fs, wording, running: AtomicUsize::new(0) }
    }

    /// Runs `job` to its end. Meanwhile calls `on_progress` at intervals, until that returns false.
    pub fn run(&self, job: &Job, on_progress: impl FnMut(Status) -> bool) -> Result<Report, ServerError> {
        self.counted(|| self.run_on_thread(job, on_progress))
    }

    pub fn defragment(&self, files: &[u64], offset: u64) -> Result<Defragmented, ServerError> {
        let files: Vec<_> = files.iter().copied().map(Ino).collect();
        let step = || {
            let step = self.fs.defragmenter().step(&files, offset)?;
            if step.done_files == files.len() { self.fs.store().commit().map(|()| step) } else { Ok(step) }
        };
        self.counted(|| step().map_err(ServerError::Store))
    }

    fn counted<T>(&self, job: impl FnOnce() -> Result<T, ServerError>) -> Result<T, ServerError> {
        let outcome = if self.running.fetch_add(1, Ordering::Relaxed) < MAX_JOBS {
            job()
        } else {
            Err(ServerError::TooManyJobs { limit: MAX_JOBS })
        };
        self.running.fetch_sub(1, Ordering::Relaxed);
        outcome
    }

    fn run_on_thread(
        &self,
        job: &Job,
        mut on_progress: impl FnMut(Status) -> bool,
    ) -> Result<Report, ServerError> {
        let (done, outcome) = crossbeam_channel::bounded(1);
        thread::scope(|scope| {
            let work = move || done.send(self.perform(job)).is_ok();
            let builder = thread::Builder::new().name("control-job".into());
            builder.spawn_scoped(scope, work).map_err(ServerError::NoThread)?;
            let mut wants_progress = true;
            loop {
                match outcome.recv_timeout(PROGRESS_INTERVAL) {
                    Ok(outcome) => return outcome,
                    Err(RecvTimeoutError::Disconnected) => return Err(ServerError::JobEndedEarly),
                    Err(RecvTimeoutError::Timeout) => {
                        wants_progress = wants_progress && on_progress(self.fs.store().progress());
                    }
                }
            }
        })
    }

    fn perform(&self, job: &Job) -> Result<Report, ServerError> {
        let (index, store) = (self.fs.index(), self.fs.store());
        if store.options().read_only {
            return Err(ServerError::ReadOnly);
        }
        let mut forecast = None;
        let result = match job {
            Job::Change { change, reach: Reach::Forecast } => {
                let forecast = Some(store.changer().forecast(change).map_err(ServerError::Store)?);
                return Ok(Report { forecast, ..Report::complete(&self.fs, self.wording) });
            }
            Job::Change { change, reach } => self.change(change, *reach).map(|made| forecast = Some(made)),
            Job::Rebuild => store.rebuild(),
            Job::Scrub => index.checkpoint().and_then(|()| store.scrub()).map(drop),
            Job::Replace { old, new } => store
                .replace(Path::new(old), Path::new(new))
                .and_then(|()| index.checkpoint())
                .and_then(|()| store.rebuild()),
        };
        if let Err(error) = result.and_then(|()| index.checkpoint()) {
            log::warn!("{}", (self.wording.store_error)(&error));
            return Err(ServerError::Store(error));
        }
        Ok(Report { forecast, ..Report::complete(&self.fs, self.wording) })
    }

    fn change(&self, change: &Change, reach: Reach) -> store::Result<Forecast> {
        let changer = self.fs.store().changer();
        let begun = changer.begin(change)?;
        changer.wait(&begun, reach == Reach::Balanced)?;
        Ok(begun.forecast)
    }
}

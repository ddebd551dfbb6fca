//! Everything that `status` shows, and the search for unreadable files behind it.

use std::sync::Arc;
use std::thread;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use serde::{Deserialize, Serialize};

use crate::fs::Fs;
use crate::store::{self, Span, Status, printable};

/// The JSON of `status`, `rebuild` and `scrub`. Scripts depend on these names.
#[derive(Serialize, Deserialize, Clone)]
pub struct Report {
    #[serde(flatten)]
    pub status: Status,
    /// The daemon's, if the pool is mounted.
    pub pid: Option<u32>,
    pub mount_point: Option<String>,
    /// Files known to have bytes beyond repair.
    pub unreadable_files: Vec<String>,
    /// There may be more: the search is still running, or a part of the index is itself beyond repair.
    pub unreadable_files_incomplete: bool,
    pub warnings: Vec<String>,
}

impl Report {
    /// Looks at the members afresh, and takes as long as it must to name the unreadable files.
    pub fn complete(fs: &Fs) -> Report {
        Report::new(fs, fs.store().status(), Some(unreadable_files(fs)))
    }

    /// `search` is `None` while it is still running.
    fn new(fs: &Fs, status: Status, search: Option<Search>) -> Report {
        let mut warnings = fs.store().warnings();
        let unreadable_files_incomplete = !matches!(search, Some(Ok(_)));
        let unreadable_files = match search {
            Some(Ok(files)) => files,
            Some(Err(error)) => {
                warnings.push(format!("cannot name the unreadable files: {error}"));
                Vec::new()
            }
            None => Vec::new(),
        };
        Report {
            status,
            pid: None,
            mount_point: None,
            unreadable_files,
            unreadable_files_incomplete,
            warnings,
        }
    }
}

type Search = Result<Vec<String>, String>;

fn unreadable_files(fs: &Fs) -> Search {
    let paths = fs.damaged_files().map_err(|error: store::Error| error.to_string())?;
    Ok(paths.iter().map(|path| printable(path.as_os_str())).collect())
}

/// Makes reports in bounded time. Naming files reads the whole index, so one thread at a time does it, and a
/// report that cannot wait for it uses the last list made for the same losses.
#[derive(Default)]
pub struct Reporter {
    state: Mutex<SearchState>,
    search_ended: Condvar,
}

#[derive(Default)]
struct SearchState {
    running: bool,
    last: Option<(Vec<Span>, Search)>,
}

impl Reporter {
    /// With the 1.5 s that the store may take, this keeps `status` under 2 s.
    const PATIENCE: Duration = Duration::from_millis(300);

    pub fn report(self: &Arc<Self>, fs: &Arc<Fs>) -> Report {
        // First, because looking at the members can change what is lost.
        let status = fs.store().status();
        Report::new(fs, status, self.search(fs))
    }

    fn search(self: &Arc<Self>, fs: &Arc<Fs>) -> Option<Search> {
        if !fs.store().may_have_losses() {
            return Some(Ok(Vec::new()));
        }
        let mut state = self.state.lock();
        if !state.running {
            let (reporter, fs) = (self.clone(), fs.clone());
            let search = move || {
                let found = unreadable_files(&fs);
                let last = Some((fs.store().losses(), found));
                *reporter.state.lock() = SearchState { running: false, last };
                reporter.search_ended.notify_all();
            };
            if let Err(error) = thread::Builder::new().name("name-losses".into()).spawn(search) {
                return Some(Err(error.to_string()));
            }
            state.running = true;
        }
        self.search_ended.wait_while_for(&mut state, |state| state.running, Self::PATIENCE);
        let losses = fs.store().losses();
        state.last.as_ref().filter(|(searched, _)| *searched == losses).map(|(_, found)| found.clone())
    }
}

//! Everything that `status` shows: the store's status, and the paths of the files that are damaged.

use serde::{Deserialize, Serialize};

use super::{SaveError, Wording};
use crate::fs::{Fs, RefusedWrites};
use crate::store::{Forecast, Status};
use crate::text::printable;

/// The JSON of `status`, and of the commands that end with one. Scripts depend on these names.
#[derive(Serialize, Deserialize, Clone)]
pub struct Report {
    #[serde(flatten)]
    pub status: Status,
    /// The daemon's process id, if the pool is mounted.
    pub pid: Option<u32>,
    pub mount_point: Option<String>,
    /// Files known to have bytes beyond repair.
    pub unreadable_files: Vec<String>,
    /// There may be more: the search is still running, or a part of the index is itself beyond repair.
    pub unreadable_files_incomplete: bool,
    #[serde(default)]
    pub lost_writes: LostWrites,
    pub warnings: Vec<String>,
    /// From `add`, `remove` and `reshape`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub forecast: Option<Forecast>,
}

/// Data that programs wrote through shared mappings during this mount, and that the pool could not store.
#[derive(Serialize, Deserialize, Clone, Debug, Default)]
pub struct LostWrites {
    pub bytes: u64,
    pub files: Vec<String>,
    /// There may be more files: the search is still running or has failed, or there are too many.
    pub files_incomplete: bool,
}

impl LostWrites {
    /// Searches the index for the files' paths, with no time limit.
    pub fn find(fs: &Fs, wording: Wording) -> LostWrites {
        LostWrites::named(fs, fs.writebacks().refused(), wording)
    }

    /// An error if anything was lost.
    pub fn into_result(self) -> Result<(), SaveError> {
        if self.bytes == 0 { Ok(()) } else { Err(SaveError::LostWrites(self)) }
    }

    pub(super) fn named(fs: &Fs, refused: RefusedWrites, wording: Wording) -> LostWrites {
        let refused = fs.writebacks().without_deleted(refused);
        match fs.writebacks().paths(&refused) {
            Ok(paths) => LostWrites {
                bytes: refused.bytes(),
                files: paths.iter().map(|path| printable(path.as_os_str())).collect(),
                files_incomplete: refused.has_overflowed(),
            },
            Err(error) => {
                log::warn!("cannot name the files that lost writes: {}", (wording.fs_error)(&error));
                LostWrites::unnamed(&refused)
            }
        }
    }

    pub(super) fn unnamed(refused: &RefusedWrites) -> LostWrites {
        LostWrites { bytes: refused.bytes(), files: Vec::new(), files_incomplete: refused.bytes() > 0 }
    }
}

impl Report {
    /// Checks the members now, and searches the index for the damaged files' paths with no time limit.
    pub fn complete(fs: &Fs, wording: Wording) -> Report {
        Report::new(
            fs,
            fs.store().status(),
            Some(unreadable_files(fs, wording)),
            LostWrites::find(fs, wording),
            wording,
        )
    }

    /// `search` is `None` while it is still running.
    pub(super) fn new(
        fs: &Fs,
        status: Status,
        search: Option<Search>,
        lost_writes: LostWrites,
        wording: Wording,
    ) -> Report {
        let mut warnings: Vec<_> = fs.store().warnings().iter().map(wording.warning).collect();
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
            lost_writes,
            warnings,
            forecast: None,
        }
    }
}

/// The printable paths of the unreadable files, or the text of the error that stopped the search.
pub type Search = Result<Vec<String>, String>;

pub fn unreadable_files(fs: &Fs, wording: Wording) -> Search {
    let paths = fs.damaged_files().map_err(|error| (wording.store_error)(&error))?;
    Ok(paths.iter().map(|path| printable(path.as_os_str())).collect())
}

//! `hadafs defragment`. The command finds the files and asks the daemon for one step at a time, so interrupting it stops
//! the work.

use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use serde::Serialize;
use walkdir::WalkDir;

use super::output::{self, count, shown};
use super::progress::Progress;
use super::{Exit, Failure, Result, mounted, paths};
use crate::control::{Mount, MountTable};
use crate::text::size;

/// The daemon is given this many files at a time, so that small ones can share a segment.
const BATCH_FILES: usize = 4096;

struct File {
    path: PathBuf,
    ino: u64,
    size_bytes: u64,
}

#[derive(Default, Serialize)]
struct Summary {
    checked_files: u64,
    checked_bytes: u64,
    moved_bytes: u64,
    unreadable_files: Vec<String>,
}

struct Run {
    summary: Summary,
    progress: Progress,
    /// Of the files that have been found so far.
    found_bytes: u64,
    has_skipped: bool,
}

pub fn run(typed: &[PathBuf], json: bool) -> Result<Exit> {
    let table = MountTable::read()?;
    let mut by_pool = BTreeMap::<_, (&Mount, Vec<PathBuf>)>::new();
    for path in paths::resolve_all(typed)? {
        let mount = pool_of(&table, &path)?;
        by_pool.entry(&mount.point).or_insert((mount, Vec::new())).1.push(path);
    }
    let mut run =
        Run { summary: Summary::default(), progress: Progress::new(), found_bytes: 0, has_skipped: false };
    for (mount, paths) in by_pool.values() {
        run.walk(mount, paths)?;
    }
    let Run { summary, progress, has_skipped, .. } = run;
    drop(progress);
    output::print(&if json {
        serde_json::to_string_pretty(&summary).map_err(Failure::new)? + "\n"
    } else {
        summary.text()
    })?;
    Ok(match (summary.unreadable_files.is_empty(), has_skipped) {
        (false, _) => Exit::Unreadable,
        (true, true) => Exit::Error,
        (true, false) => Exit::Done,
    })
}

fn pool_of<'a>(table: &'a MountTable, path: &Path) -> Result<&'a Mount> {
    let device = path.metadata().map_err(|error| Failure::at(path, error))?.dev();
    let device = format!("{}:{}", rustix::fs::major(device), rustix::fs::minor(device));
    table.of_device(&device).filter(|mount| mount.is_hadafs()).ok_or_else(|| {
        Failure::at(path, "it is not in a mounted hadafs pool. To list those: findmnt -t fuse.hadafs")
    })
}

impl Run {
    fn walk(&mut self, mount: &Mount, paths: &[PathBuf]) -> Result<()> {
        let mut batch = Vec::new();
        for path in paths {
            let device = path.metadata().map_err(|error| Failure::at(path, error))?.dev();
            for entry in WalkDir::new(path).same_file_system(true) {
                match entry.and_then(|entry| Ok((entry.metadata()?, entry.into_path()))) {
                    // A file can be a mount point too, and its number would then name another in the pool.
                    Ok((found, path)) if found.is_file() && found.dev() == device => {
                        batch.push(File { path, ino: found.ino(), size_bytes: found.len() });
                    }
                    Ok(_) => {}
                    Err(error) => self.skip(path, &error),
                }
                if batch.len() == BATCH_FILES {
                    self.defragment(mount, std::mem::take(&mut batch))?;
                }
            }
        }
        self.defragment(mount, batch)
    }

    /// What has been deleted meanwhile needs no word.
    fn skip(&mut self, top: &Path, error: &walkdir::Error) {
        let Some(cause) = error.io_error().filter(|cause| cause.kind() != std::io::ErrorKind::NotFound)
        else {
            return;
        };
        self.has_skipped = true;
        self.progress.suspend(|| output::error(&format!("{}: {cause}", shown(error.path().unwrap_or(top)))));
    }

    fn defragment(&mut self, mount: &Mount, mut batch: Vec<File>) -> Result<()> {
        batch.sort_by_key(|file| file.ino);
        batch.dedup_by_key(|file| file.ino);
        let bytes_of =
            |files: &[File]| files.iter().fold(0u64, |sum, file| sum.saturating_add(file.size_bytes));
        self.found_bytes = self.found_bytes.saturating_add(bytes_of(&batch));
        let (summary, mut files, mut offset) = (&mut self.summary, &batch[..], 0);
        while !files.is_empty() {
            let step =
                mounted::connect(mount)?.defragment(files.iter().map(|file| file.ino).collect(), offset);
            let step = step.map_err(|error| Failure::of_client(&mount.point, &error))?;
            let damaged = step.damaged.iter().filter_map(|&at| files.get(at));
            summary.unreadable_files.extend(damaged.map(|file| shown(&file.path)));
            summary.unreadable_files.dedup();
            let (done, rest) = files.split_at(step.done_files.min(files.len()));
            summary.checked_files += done.len() as u64;
            summary.checked_bytes = summary.checked_bytes.saturating_add(bytes_of(done));
            summary.moved_bytes += step.moved_bytes;
            (files, offset) = (rest, step.offset);
            if !files.is_empty() {
                self.progress.update(
                    "defragmenting",
                    summary.checked_bytes.saturating_add(offset),
                    self.found_bytes,
                );
            }
        }
        Ok(())
    }
}

impl Summary {
    fn text(&self) -> String {
        let (files, bytes) = (count(self.checked_files, "file"), size(self.checked_bytes));
        let mut text = match self.moved_bytes {
            0 => format!("Checked {files} ({bytes}), and moved nothing.\n"),
            moved_bytes => format!("Checked {files} ({bytes}), and moved {}.\n", size(moved_bytes)),
        };
        if !self.unreadable_files.is_empty() {
            text += "Parts of these cannot be read, and stay where they are. \"hadafs status\" says why:\n";
            text.extend(self.unreadable_files.iter().map(|path| format!("  {path}\n")));
        }
        text
    }
}

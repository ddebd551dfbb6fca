//! Finds out what is at a path, without writing there.

use std::ffi::{OsStr, OsString};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::disk::{Access, Dir, DirStat, Host};
use super::retry::{self, uninterrupted, with_retries};
use super::workers::note_progress;
use crate::format::{BUCKETS_DIR, Bucket, FileName, Label, MAX_LABEL_BYTES, NoLabel};

/// Enough of a path's state to notice that it changed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PathStat {
    pub mount_point: PathBuf,
    /// `None` if there is no directory.
    pub directory: Option<DirStat>,
}

pub struct Survey {
    pub path: PathBuf,
    pub path_stat: PathStat,
    pub label: Result<Label, NoLabel>,
    /// The label is of an earlier format version.
    pub is_outdated: bool,
    /// In order, with the buckets in place of the shards in them.
    pub files: Vec<FileName>,
    /// If there is no label, one shard from a bucket. A bucket's own name does not say whose it is.
    pub filed_sample: Option<FileName>,
    /// One of the entries that hadafs did not make, if there are any.
    pub stranger: Option<OsString>,
    pub(super) dir: Option<Arc<dyn Dir>>,
}

impl PathStat {
    pub fn take(host: &dyn Host, path: &Path) -> io::Result<Self> {
        with_retries(|| Ok(Self::open(host, path)?.0), |_| ())
    }

    fn open(host: &dyn Host, path: &Path) -> io::Result<(Self, Option<Arc<dyn Dir>>)> {
        let dir = match uninterrupted(|| host.open_dir(path)) {
            Err(error) if error.kind() == ErrorKind::NotFound => None,
            opened => Some(opened?),
        };
        let stat = dir.as_ref().map(|dir| uninterrupted(|| dir.stat())).transpose()?;
        Ok((Self { mount_point: uninterrupted(|| host.mount_point(path))?, directory: stat }, dir))
    }
}

impl Survey {
    pub fn take(host: &dyn Host, path: &Path) -> io::Result<Self> {
        let attempt = || {
            let (path_stat, dir) = PathStat::open(host, path)?;
            let (bytes, (files, stranger)) = match &dir {
                Some(dir) => (read_label_bytes(&**dir)?, list(&**dir)?),
                None => Default::default(),
            };
            let (label, is_outdated) =
                (decode_label(&bytes), bytes.as_deref().is_some_and(Label::is_outdated));
            let filed_sample = match &dir {
                Some(dir) if label.is_err() => find_filed_shard(&**dir, &files)?,
                _ => None,
            };
            Ok(Self {
                path: path.to_owned(),
                path_stat,
                label,
                is_outdated,
                files,
                filed_sample,
                stranger,
                dir,
            })
        };
        with_retries(attempt, |_| ())
    }

    /// Reads a file, or its first `limit_bytes`, from a directory that may turn out not to be ours.
    pub fn read_file(&self, host: &dyn Host, name: FileName, limit_bytes: usize) -> io::Result<Vec<u8>> {
        with_retries(
            || {
                retry::read_file(
                    &*host.open_dir(&self.path)?,
                    &name.to_string(),
                    Access::Buffered,
                    limit_bytes,
                )
            },
            |_| (),
        )
    }
}

pub(super) fn read_label(dir: &dyn Dir) -> io::Result<Result<Label, NoLabel>> {
    Ok(decode_label(&read_label_bytes(dir)?))
}

fn decode_label(bytes: &Option<Vec<u8>>) -> Result<Label, NoLabel> {
    bytes.as_deref().map_or(Err(NoLabel::Missing), Label::decode)
}

fn read_label_bytes(dir: &dyn Dir) -> io::Result<Option<Vec<u8>>> {
    let file = match uninterrupted(|| dir.open(&FileName::Label.to_string(), Access::Buffered)) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        opened => opened?,
    };
    let mut bytes = [0; MAX_LABEL_BYTES];
    let len = retry::read_fully(&*file, &mut bytes, 0)?;
    Ok(Some(bytes[..len].to_vec()))
}

/// A member's files and buckets in order, and one entry that is not ours.
pub(super) fn list(dir: &dyn Dir) -> io::Result<(Vec<FileName>, Option<OsString>)> {
    let (mut listing, mut has_buckets) = (Listing::default(), false);
    visit_entries(dir, |entry| match entry == BUCKETS_DIR {
        true => has_buckets = true,
        false => listing.add(entry, FileName::parse),
    })?;
    if has_buckets {
        match open_subdirectory(dir, BUCKETS_DIR)? {
            Some(buckets) => visit_entries(&*buckets, |entry| {
                listing.add(entry, |text| Bucket::parse(text).map(FileName::Bucket));
            })?,
            None => listing.stranger = Some(BUCKETS_DIR.into()),
        }
    }
    Ok(listing.finish())
}

fn find_filed_shard(dir: &dyn Dir, files: &[FileName]) -> io::Result<Option<FileName>> {
    let first_in = |bucket| list_bucket(dir, bucket).map(|shards| shards.first().copied()).transpose();
    Bucket::all_in(files).find_map(first_in).transpose()
}

/// The shards in a bucket, in order. It may have been removed.
pub(super) fn list_bucket(dir: &dyn Dir, bucket: Bucket) -> io::Result<Vec<FileName>> {
    let Some(opened) = open_subdirectory(dir, &bucket.to_string())? else { return Ok(Vec::new()) };
    let mut listing = Listing::default();
    visit_entries(&*opened, |entry| {
        listing.add(entry, |text| FileName::parse(text).filter(|&name| bucket.covers(name)))
    })?;
    Ok(listing.finish().0)
}

/// `None` if there is no directory of that name.
pub(super) fn open_subdirectory(dir: &dyn Dir, name: &str) -> io::Result<Option<Arc<dyn Dir>>> {
    match uninterrupted(|| dir.open_dir(name)) {
        Err(error) if retry::is_absent(&error) => Ok(None),
        opened => opened.map(Some),
    }
}

/// A listing may take any time, as long as entries keep coming. An entry may come twice.
fn visit_entries(dir: &dyn Dir, mut visit: impl FnMut(&OsStr)) -> io::Result<()> {
    uninterrupted(|| {
        dir.list(&mut |entry| {
            note_progress();
            visit(entry);
        })
    })?;
    note_progress();
    Ok(())
}

#[derive(Default)]
struct Listing {
    files: Vec<FileName>,
    stranger: Option<OsString>,
}

impl Listing {
    fn add(&mut self, entry: &OsStr, parse: impl Fn(&str) -> Option<FileName>) {
        let text = entry.to_str().unwrap_or_default();
        match parse(text) {
            Some(name) => self.files.push(name),
            // The filesystem's own: fsck's directory, and files that were removed while open.
            None if matches!(text, "." | ".." | "lost+found")
                || text.starts_with(".nfs")
                || text.starts_with(".fuse_hidden") => {}
            None => self.stranger = Some(entry.to_owned()),
        }
    }

    fn finish(mut self) -> (Vec<FileName>, Option<OsString>) {
        self.files.sort_unstable();
        self.files.dedup();
        (self.files, self.stranger)
    }
}

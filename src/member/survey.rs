//! Finds out what is at a path, without writing there.

use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::disk::{Access, Dir, DirStat, Host};
use super::retry::{self, uninterrupted, with_retries};
use crate::format::{FileName, Label, MAX_LABEL_BYTES, NoLabel};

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
    pub files: Vec<FileName>,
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
            Ok(Self { path: path.to_owned(), path_stat, label, is_outdated, files, stranger, dir })
        };
        with_retries(attempt, |_| ())
    }

    /// Reads a file, or its first `limit_bytes`, from a directory that may turn out not to be ours.
    pub fn read_file(&self, host: &dyn Host, name: FileName, limit_bytes: usize) -> io::Result<Vec<u8>> {
        with_retries(
            || retry::read_file(&*host.open_dir(&self.path)?, name, Access::Buffered, limit_bytes),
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

/// Our files in order, and one entry that is not ours.
pub(super) fn list(dir: &dyn Dir) -> io::Result<(Vec<FileName>, Option<OsString>)> {
    let (mut files, mut stranger) = (Vec::new(), None);
    for entry in uninterrupted(|| dir.list())? {
        let text = entry.to_str().unwrap_or_default();
        match FileName::parse(text) {
            Some(name) => files.push(name),
            // The filesystem's own: fsck's directory, and files that were removed while open.
            None if text == "lost+found" || text.starts_with(".nfs") || text.starts_with(".fuse_hidden") => {}
            None => stranger = Some(entry),
        }
    }
    files.sort_unstable();
    files.dedup();
    Ok((files, stranger))
}

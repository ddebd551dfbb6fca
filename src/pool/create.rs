//! Creating a pool. Every directory is checked before any is written, and a failure undoes what was done.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use hadafs::code::{CELL_BYTES, Code, MIN_CELL_BYTES};

use super::check_apart;
use crate::error::{Error, Refusal, Result};
use crate::format::{
    Epoch, FileName, Geometry, History, Incarnation, Label, MAX_SEGMENT_BYTES, MemberRecord, PoolId, Root,
    Shape, Slot,
};
use crate::member::{Access, Directory, Host, Survey};
use crate::text::printable;

/// Longer rows gain nothing more: a hard disk reads this much in well under the time of a seek.
const MAX_DEFAULT_ROW_BYTES: usize = 256 << 10;
const DEFAULT_SEGMENT_BYTES: usize = 64 << 20;
/// A member should have room for this many shards, so that the cleaner's reserve is a small part of it.
const MIN_SHARDS_PER_MEMBER: u64 = 100;

#[derive(Clone, Copy, Debug)]
pub struct CreateOptions {
    pub parity: usize,
    /// Rounded down to whole rows.
    pub segment_bytes: Option<u64>,
}

impl Default for CreateOptions {
    fn default() -> Self {
        Self { parity: 2, segment_bytes: None }
    }
}

/// An empty or absent directory, and the filesystem that it is on.
struct Candidate {
    survey: Survey,
    device: u64,
    free_bytes: u64,
}

impl Candidate {
    fn inspect(host: &dyn Host, path: &Path) -> Result<Self> {
        let io_error = |source| Error::Io { path: path.to_owned(), source };
        let survey = Survey::take(host, path).map_err(io_error)?;
        let content =
            survey.stranger.as_ref().map(printable).or(survey.files.first().map(FileName::to_string));
        if let Some(name) = content {
            return Err(Error::Refused(match survey.label {
                Ok(_) => Refusal::AlreadyMember(survey.path),
                Err(_) => Refusal::NotEmpty { path: survey.path, entry: name },
            }));
        }
        let nearest = path.ancestors().find_map(|dir| host.open_dir(dir).ok());
        let dir = nearest.ok_or_else(|| io_error(io::ErrorKind::NotFound.into()))?;
        Ok(Self {
            survey,
            device: dir.stat().map_err(io_error)?.device,
            free_bytes: dir.free_bytes().map_err(io_error)?,
        })
    }
}

/// `dirs` are absolute, with symbolic links resolved. Those that do not exist are made.
pub fn create(host: Arc<dyn Host>, dirs: &[PathBuf], options: &CreateOptions) -> Result<Shape> {
    check_apart(dirs)?;
    let code = Code::new(dirs.len().saturating_sub(options.parity), options.parity)
        .map_err(|source| Refusal::Shape { directories: dirs.len(), parity: options.parity, source })?;
    let candidates = dirs.iter().map(|dir| Candidate::inspect(&*host, dir)).collect::<Result<Vec<_>>>()?;
    check_distinct(&candidates)?;
    let share_bytes = |candidate: &Candidate| {
        candidate.free_bytes
            / candidates.iter().filter(|other| other.device == candidate.device).count() as u64
    };
    let geometry = match options.segment_bytes {
        Some(segment_bytes) => chosen_geometry(&code, segment_bytes)?,
        None => default_geometry(&code, candidates.iter().map(share_bytes).min().unwrap_or(0)),
    };
    let shape = Shape {
        pool: PoolId(u128::from(host.random()) << 64 | u128::from(host.random())),
        data_shards: code.data_shards(),
        parity_shards: code.parity_shards(),
        segment_bytes: geometry.capacity_bytes() as u64,
    };
    let root = first_root(&*host, shape, &candidates);
    let mut written = Vec::new();
    for (slot, dir) in dirs.iter().enumerate() {
        let label = Label { shape, slot: Slot(slot as u8), incarnation: Incarnation(0) };
        if let Err(source) = write_member(&host, dir, label, &root, &mut written) {
            written.iter().for_each(|directory| undo(directory, &root));
            return Err(Error::Io { path: dir.clone(), source });
        }
    }
    Ok(shape)
}

/// Bind mounts give one directory two paths.
fn check_distinct(candidates: &[Candidate]) -> Result<()> {
    let mut seen = BTreeMap::new();
    for Survey { path, path_stat, .. } in candidates.iter().map(|candidate| &candidate.survey) {
        if let Some(twin) = path_stat.directory.and_then(|stat| seen.insert((stat.device, stat.inode), path))
        {
            return Err(Refusal::SameDirectory { path: path.clone(), twin: twin.clone() }.into());
        }
    }
    Ok(())
}

fn chosen_geometry(code: &Code, segment_bytes: u64) -> Result<Geometry> {
    let least_bytes = Geometry::new(code, MIN_CELL_BYTES).capacity_bytes() as u64;
    if !(least_bytes..=MAX_SEGMENT_BYTES).contains(&segment_bytes) {
        let (data_shards, parity_shards) = (code.data_shards(), code.parity_shards());
        return Err(Refusal::SegmentSize { data_shards, parity_shards, least_bytes }.into());
    }
    let row_bytes = segment_bytes as usize / (code.data_shards() * code.rows());
    let unit = if row_bytes >= CELL_BYTES { CELL_BYTES } else { MIN_CELL_BYTES };
    Ok(Geometry::new(code, row_bytes - row_bytes % unit))
}

fn default_geometry(code: &Code, member_bytes: u64) -> Geometry {
    let for_memory = DEFAULT_SEGMENT_BYTES / (code.data_shards() * code.rows());
    let for_member =
        (member_bytes / MIN_SHARDS_PER_MEMBER / code.rows() as u64).min(usize::MAX as u64) as usize;
    let row_bytes = for_memory.min(for_member).clamp(CELL_BYTES, MAX_DEFAULT_ROW_BYTES);
    Geometry::new(code, row_bytes - row_bytes % CELL_BYTES)
}

fn first_root(host: &dyn Host, shape: Shape, candidates: &[Candidate]) -> Root {
    let record = |candidate: &Candidate| MemberRecord {
        incarnation: Incarnation(0),
        path: Some(candidate.survey.path.clone()),
        mount_point: candidate.survey.path_stat.mount_point.clone(),
        errors: Default::default(),
    };
    Root {
        pool: shape.pool,
        history: History::new(Epoch { counter: 0, id: host.random() }),
        generation: 0,
        sequence: 0,
        members: candidates.iter().map(record).collect(),
        page_files: BTreeMap::new(),
        table: BTreeMap::new(),
        scrub: None,
        state: Vec::new(),
        jobs: Default::default(),
    }
}

fn write_member(
    host: &Arc<dyn Host>,
    dir: &Path,
    label: Label,
    root: &Root,
    written: &mut Vec<Directory>,
) -> io::Result<()> {
    host.create_dir(dir)?;
    let survey = Survey::take(&**host, dir)?;
    if !survey.files.is_empty() {
        return Err(io::Error::other(
            "it is no longer empty, so it may be the same directory as another member",
        ));
    }
    written.push(Directory::open(host.clone(), &survey, label)?);
    let directory = written.last().expect("pushed above");
    directory.install(FileName::Label, &[&label.encode()], Access::Buffered)?;
    directory.install(root.name(), &[&root.encode()], Access::Buffered)?;
    directory.keep_ballast(true)
}

fn undo(directory: &Directory, root: &Root) {
    let removals =
        [directory.remove(root.name()), directory.discard_ballast(), directory.remove(FileName::Label)];
    for error in removals.into_iter().filter_map(io::Result::err) {
        log::warn!("cannot remove a file of the unfinished pool: {error}");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn default_segments_suit_the_shape_and_the_members() {
        let row_kib =
            |k, member_bytes| default_geometry(&Code::new(k, 2).unwrap(), member_bytes).row_bytes >> 10;
        assert_eq!([2, 4, 6, 10].map(|k| row_kib(k, 1 << 40)), [256, 256, 84, 4]);
        assert_eq!([row_kib(4, 256 << 20), row_kib(4, 0)], [80, 4]);
    }
}

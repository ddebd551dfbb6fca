//! Creating a pool. Every directory is checked before any is written, and a failure undoes what was done.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use hadafs::code::Code;

use super::{Blank, check_apart, choose_geometry};
use crate::error::{Error, Refusal, Result};
use crate::format::{
    Epoch, FileName, History, Incarnation, Label, MAX_MEMBERS, MAX_SHARDS, Membership, Origin, PoolId, Root,
    Slot,
};
use crate::member::{Access, Directory, Host, Survey};

#[derive(Clone, Copy, Debug)]
pub struct CreateOptions {
    /// By default as many as the directories and the code allow.
    pub data: Option<usize>,
    pub parity: usize,
    /// Rounded down to whole rows.
    pub segment_bytes: Option<u64>,
}

impl Default for CreateOptions {
    fn default() -> Self {
        Self { data: None, parity: 2, segment_bytes: None }
    }
}

pub struct Created {
    pub origin: Origin,
    /// By slot, each member's share of the free space on its filesystem.
    pub member_bytes: Vec<u64>,
}

/// `dirs` are absolute, with symbolic links resolved. Those that do not exist are made.
pub fn create(host: Arc<dyn Host>, dirs: &[PathBuf], options: &CreateOptions) -> Result<Created> {
    check_apart(dirs)?;
    let code = choose_code(dirs.len(), options)?;
    let blanks = Blank::inspect_all(&*host, dirs)?;
    let share_bytes = |blank: &Blank| {
        blank.free_bytes / blanks.iter().filter(|other| other.device == blank.device).count() as u64
    };
    let member_bytes: Vec<_> = blanks.iter().map(share_bytes).collect();
    let origin = Origin {
        full: choose_geometry(&code, options.segment_bytes, member_bytes.iter().copied().min().unwrap_or(0))?,
        pool: PoolId(u128::from(host.random()) << 64 | u128::from(host.random())),
    };
    let mut root = first_root(&*host, origin, &blanks);
    root.membership.chosen_segment_bytes = options.segment_bytes;
    let mut written = Vec::new();
    for (slot, dir) in dirs.iter().enumerate() {
        let label = Label { origin, slot: Slot(slot as u8), incarnation: Incarnation(0) };
        if let Err(source) = write_member(&host, dir, label, &root, &mut written) {
            written.iter().for_each(|directory| undo(directory, &root));
            return Err(Error::Io { path: dir.clone(), source });
        }
    }
    Ok(Created { origin, member_bytes })
}

fn choose_code(directories: usize, &CreateOptions { data, parity, .. }: &CreateOptions) -> Result<Code> {
    if directories > MAX_MEMBERS {
        return Err(Refusal::TooManyMembers(directories).into());
    }
    let most = directories.saturating_sub(parity);
    let widest = (0..=most.min(MAX_SHARDS)).rfind(|&data| Code::new(data, parity).is_ok());
    let code = Code::new(data.or(widest).unwrap_or(most), parity).map_err(|source| Refusal::Shape {
        directories,
        parity,
        source,
    })?;
    if code.shards() > directories {
        let (data_shards, parity_shards) = (code.data_shards(), parity);
        return Err(Refusal::TooFewMembers { data_shards, parity_shards, members: directories }.into());
    }
    Ok(code)
}

fn first_root(host: &dyn Host, origin: Origin, blanks: &[Blank]) -> Root {
    Root {
        pool: origin.pool,
        history: History::new(Epoch { counter: 0, id: host.random() }),
        generation: 0,
        sequence: 0,
        members: blanks.iter().map(|blank| blank.record(Incarnation(0))).collect(),
        membership: Membership::founding(origin.full, blanks.len()),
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
    let removals = [directory.remove(root.name()), directory.dissolve()];
    for error in removals.into_iter().filter_map(io::Result::err) {
        log::warn!("cannot remove a file of the unfinished pool: {error}");
    }
}

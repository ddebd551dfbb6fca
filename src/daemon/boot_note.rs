//! Finding the pool at boot when the one member that fstab names has failed.
//!
//! Each mount from fstab saves a note of the pool's id and members. The note is only a hint: it is read when the
//! named directory holds no pool, and a member that it lists is used only if that member has the same pool id.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

use serde::{Deserialize, Serialize};

use super::Notice;
use crate::member::Posix;
use crate::store::{self, Status, Store};
use crate::text::{from_printable, printable};

const NOTES: &str = "/var/lib/hadafs";

#[derive(Serialize, Deserialize)]
struct Note {
    dir: String,
    pool: String,
    members: Vec<String>,
}

fn note_path(dir: &Path) -> PathBuf {
    Path::new(NOTES).join(format!("{:016x}.json", twox_hash::XxHash3_64::oneshot(dir.as_os_str().as_bytes())))
}

/// Saves the note for `dir`, the member that fstab names. Only root's mounts have notes.
pub fn save(dir: &Path, status: &Status, notify: &dyn Fn(Notice)) {
    let members = status.members.iter().filter_map(|member| member.path.clone()).collect();
    let note = Note { dir: printable(dir), pool: status.pool.clone(), members };
    if !note.members.contains(&note.dir) {
        notify(Notice::NotAMember { dir: dir.to_owned() });
    }
    if rustix::process::geteuid().is_root()
        && let Err(source) = write(&note_path(dir), &note)
    {
        notify(Notice::BootNoteNotSaved { notes_dir: NOTES, dir: dir.to_owned(), source });
    }
}

fn write(path: &Path, note: &Note) -> io::Result<()> {
    let text = serde_json::to_vec_pretty(note)?;
    if fs::read(path).is_ok_and(|old| old == text) {
        return Ok(());
    }
    fs::create_dir_all(NOTES)?;
    let temporary = path.with_extension("new");
    fs::write(&temporary, text)?;
    fs::File::open(&temporary)?.sync_all()?;
    fs::rename(&temporary, path)
}

/// A member through which to open the pool that was last mounted through `dir`.
pub fn other_member(dir: &Path, options: &store::Options) -> Option<PathBuf> {
    let note: Note = serde_json::from_slice(&fs::read(note_path(dir)).ok()?).ok()?;
    if note.dir != printable(dir) || pool_at(dir, options).is_some() {
        return None;
    }
    let others =
        note.members.iter().filter(|&member| *member != note.dir).map(|member| from_printable(member));
    others.into_iter().find(|member| pool_at(member, options).as_ref() == Some(&note.pool))
}

fn pool_at(dir: &Path, options: &store::Options) -> Option<String> {
    let options = store::Options { read_only: true, salvage: true, ..options.clone() };
    match Store::open(Arc::new(Posix), &[dir.to_owned()], options) {
        Ok((store, _)) => store.close().ok().map(|()| store.pool_id().to_string()),
        Err(store::Error::Busy { pool, .. }) => Some(pool.to_string()),
        Err(_) => None,
    }
}

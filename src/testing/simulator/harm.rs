//! The things that happen to one member.

use std::path::{Path, PathBuf};

use fastrand::Rng;

use crate::format::FileName;
use crate::testing::disk::{DEFAULT_CAPACITY_BYTES, Fault, Shelved, SimHost};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Harm {
    Delete,
    /// It keeps its files, and comes back stale.
    Unmount,
    /// Another program fills its filesystem.
    Fill,
    Misbehave(Fault),
    /// Some of its files, of any kind, get flipped bits, are cut short, vanish, or swap their contents.
    Rot,
    /// An empty directory takes its place for a while.
    Hide,
    /// It dies, and a blank disk that is too small takes its place.
    Shrink,
    /// It is put back as it was at the last backup.
    Restore,
}

impl Harm {
    pub fn pick(rng: &mut Rng) -> Harm {
        let fault = rng.choice([Fault::Flaky, Fault::FailingSyncs, Fault::ReadOnly, Fault::Broken]).unwrap();
        let misbehave = Harm::Misbehave(fault);
        let keeping_files = [Harm::Unmount, Harm::Unmount, Harm::Hide, Harm::Fill, misbehave];
        let losing_files = [Harm::Delete, Harm::Rot, Harm::Rot, Harm::Shrink, Harm::Restore];
        let harms = if rng.u8(..3) > 0 { keeping_files } else { losing_files };
        rng.choice(harms).unwrap()
    }

    /// Whether the member cannot be used until it is relieved.
    pub fn takes_away(self) -> bool {
        matches!(self, Harm::Unmount | Harm::Misbehave(_) | Harm::Hide | Harm::Shrink)
    }

    pub fn loses_files(self) -> bool {
        matches!(self, Harm::Delete | Harm::Rot | Harm::Shrink | Harm::Restore)
    }
}

/// A member's path, and what has been done there.
#[derive(Clone)]
pub struct Home {
    pub path: PathBuf,
    /// The directory that an empty one is hiding.
    hidden: Option<Shelved>,
    backup: Option<Shelved>,
    is_away: bool,
}

impl Home {
    pub fn new(path: PathBuf) -> Home {
        Home { path, hidden: None, backup: None, is_away: false }
    }

    pub fn is_away(&self) -> bool {
        self.is_away
    }

    pub fn is_hidden(&self) -> bool {
        self.hidden.is_some()
    }

    pub fn back_up(&mut self, host: &SimHost) {
        self.backup = host.back_up(&self.path);
    }

    /// Ends whatever can end. What was deleted or damaged stays so.
    pub fn relieve(&mut self, host: &SimHost) {
        host.set_mounted(&self.path, true);
        host.set_capacity(&self.path, DEFAULT_CAPACITY_BYTES);
        host.set_fault(&self.path, None);
        self.hidden.take().inspect(|&original| host.put_back(&self.path, original));
        self.is_away = false;
    }

    /// Returns what was done, for the story.
    pub fn suffer(&mut self, harm: Harm, host: &SimHost, rng: &mut Rng) -> String {
        let (path, mut details) = (self.path.as_path(), Vec::new());
        self.is_away |= harm.takes_away();
        match harm {
            Harm::Delete => host.delete(path),
            Harm::Hide => self.hidden = self.hidden.or(host.hide(path)),
            Harm::Shrink => {
                host.hide(path);
                host.set_capacity(path, rng.u64(..4) * 4096);
            }
            Harm::Restore => match self.backup {
                Some(backup) => {
                    host.set_capacity(path, DEFAULT_CAPACITY_BYTES);
                    host.restore(path, backup);
                }
                None => host.delete(path),
            },
            Harm::Unmount => host.set_mounted(path, false),
            // The other program either stops, or goes on to take whatever hadafs frees.
            Harm::Fill if rng.bool() => host.set_capacity(path, host.used_bytes(path)),
            Harm::Fill => host.set_capacity(path, 0),
            Harm::Misbehave(fault) => host.set_fault(path, Some(fault)),
            Harm::Rot => details.extend((0..rng.usize(1..8)).filter_map(|_| rot(host, path, rng))),
        }
        // A damaged label with nothing beside it could be anybody's, and hadafs waits for it to be removed.
        let proves_pool = |name: &String| {
            FileName::parse(name)
                .is_some_and(|name| name.epoch().is_some() && !matches!(name, FileName::Claim(_)))
        };
        if harm == Harm::Rot && !host.names(path).iter().any(proves_pool) {
            host.delete(path);
        }
        format!("{harm:?} {} {}", path.display(), details.join(", "))
    }
}

/// Leaves some whole files under temporary names. That loses nothing.
pub fn undo_renames(host: &SimHost, path: &Path, rng: &mut Rng) -> Vec<String> {
    use FileName::{Pages, Root, Shard};
    let mut names = host.names(path);
    names.retain(|name| {
        matches!(FileName::parse(name), Some(Root { .. } | Pages { .. } | Shard { .. })) && rng.bool()
    });
    for name in &names {
        let segment = FileName::parse(name).and_then(|name| name.segment());
        host.undo_rename(path, name, &FileName::Temporary(rng.u64(..), segment).to_string());
    }
    names
}

fn rot(host: &SimHost, path: &Path, rng: &mut Rng) -> Option<String> {
    let names = host.names(path);
    let (name, other) = (rng.choice(&names)?, rng.choice(&names)?);
    let (bytes, other_bytes) = (host.read_file(path, name), host.read_file(path, other));
    // Half of the damage goes near the start, since the rest of a small file is padding.
    let reach = if rng.bool() { bytes.len() } else { bytes.len().min(100) };
    let at = rng.choice(0..reach)?;
    // A shard ends in its witness tables, which would seldom be hit otherwise.
    let is_shard = matches!(FileName::parse(name), Some(FileName::Shard { .. }));
    let at = if is_shard && at % 2 == 1 { bytes.len() - at } else { at };
    Some(match rng.u8(..5) {
        0 => {
            host.remove_file(path, name);
            format!("{name} removed")
        }
        1 => {
            host.damage_file(path, name, |bytes| bytes.truncate(at));
            format!("{name} cut to {at}")
        }
        2 => {
            host.damage_file(path, name, |file| *file = other_bytes);
            host.damage_file(path, other, |file| *file = bytes);
            format!("{name} swapped with {other}")
        }
        _ => {
            host.damage_file(path, name, |bytes| bytes[at] ^= 1 << rng.u8(..8));
            format!("{name} flipped at {at}")
        }
    })
}

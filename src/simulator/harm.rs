//! The things that happen to one member.

use std::path::Path;

use fastrand::Rng;

use crate::member::FileName;
use crate::member::sim::{DEFAULT_CAPACITY_BYTES, Fault, SimHost};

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
}

impl Harm {
    pub fn pick(rng: &mut Rng) -> Harm {
        let fault = rng.choice([Fault::Flaky, Fault::FailingSyncs, Fault::ReadOnly, Fault::Broken]).unwrap();
        let misbehave = Harm::Misbehave(fault);
        rng.choice([Harm::Delete, Harm::Unmount, Harm::Fill, misbehave, misbehave, Harm::Rot, Harm::Rot])
            .unwrap()
    }

    /// Returns what was done, for the story.
    pub fn inflict(self, host: &SimHost, path: &Path, rng: &mut Rng) -> String {
        let mut details = Vec::new();
        match self {
            Harm::Delete => host.delete(path),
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
        if self == Harm::Rot && !host.names(path).iter().any(proves_pool) {
            host.delete(path);
        }
        format!("{self:?} {} {}", path.display(), details.join(", "))
    }
}

/// Ends whatever can end. What was deleted or damaged stays so.
pub fn relieve(host: &SimHost, path: &Path) {
    host.set_mounted(path, true);
    host.set_capacity(path, DEFAULT_CAPACITY_BYTES);
    host.set_fault(path, None);
}

fn rot(host: &SimHost, path: &Path, rng: &mut Rng) -> Option<String> {
    let names = host.names(path);
    let (name, other) = (rng.choice(&names)?, rng.choice(&names)?);
    let (bytes, other_bytes) = (host.read_file(path, name), host.read_file(path, other));
    // Half of the damage goes near the start, since the rest of a small file is padding.
    let reach = if rng.bool() { bytes.len() } else { bytes.len().min(100) };
    let at = rng.choice(0..reach)?;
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

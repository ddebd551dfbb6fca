//! The temporary files that a member is found with. Some are whole files whose rename a power cut undid.
//!
//! None is deleted before it has been read. One that passes its checks as a file that the pool lacks is
//! read in that file's place at once, and gets its name when the pool may be written.

use std::io;

use parking_lot::Mutex;

use super::Directory;
use crate::format::FileName;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Identity {
    Unknown,
    /// It has the whole contents of this file.
    Whole(FileName),
    Useless,
}

#[derive(Default)]
pub struct Temporaries(Mutex<Vec<(FileName, Identity)>>);

impl Temporaries {
    /// Starts over with those in a listing that was made while nothing was being written.
    pub fn reset(&self, files: &[FileName]) {
        let temporaries = files.iter().filter(|name| matches!(name, FileName::Temporary(..)));
        *self.0.lock() = temporaries.map(|&name| (name, Identity::Unknown)).collect();
    }

    /// The name under which a file's bytes lie.
    pub fn stored_name(&self, name: FileName) -> FileName {
        self.0
            .lock()
            .iter()
            .find(|(_, identity)| *identity == Identity::Whole(name))
            .map_or(name, |found| found.0)
    }

    /// The names that the whole ones stand for.
    pub fn whole_files(&self) -> Vec<FileName> {
        self.whole().into_iter().map(|(_, name)| name).collect()
    }

    pub fn take_useless(&self) -> Vec<FileName> {
        self.0
            .lock()
            .extract_if(.., |(_, identity)| *identity == Identity::Useless)
            .map(|(name, _)| name)
            .collect()
    }

    pub fn unknown(&self) -> Vec<FileName> {
        self.0
            .lock()
            .iter()
            .filter(|(_, identity)| *identity == Identity::Unknown)
            .map(|(name, _)| *name)
            .collect()
    }

    fn whole(&self) -> Vec<(FileName, FileName)> {
        let whole = |&(temporary, identity): &(FileName, Identity)| match identity {
            Identity::Whole(name) => Some((temporary, name)),
            _ => None,
        };
        self.0.lock().iter().filter_map(whole).collect()
    }

    pub fn identify(&self, temporary: FileName, identity: Identity) {
        self.0.lock().iter_mut().filter(|(name, _)| *name == temporary).for_each(|entry| entry.1 = identity);
    }

    /// Gives the whole ones their names. Call it on the member's queue.
    pub fn adopt(&self, directory: &Directory) -> io::Result<()> {
        self.whole().into_iter().try_for_each(|(temporary, name)| {
            directory.adopt(temporary, name)?;
            log::info!("{name} was found whole under the name {temporary}");
            self.0.lock().retain(|(name, _)| *name != temporary);
            Ok(())
        })
    }
}

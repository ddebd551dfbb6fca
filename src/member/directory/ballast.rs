//! Space held back on a member, so that the pool can be mounted and emptied however full others keep the disk.
//!
//! Another program may take every block and inode that is freed, so a member that is short of room frees
//! none that it needs. A vital file is written over a piece of ballast, and becomes one again when it is
//! removed. Such a file keeps the piece's length: its readers ignore what follows the contents.
//!
//! - A piece is overwritten only once its name is durable, and renamed only once its contents are. So a
//!   crash leaves a piece, or the whole new file, and never an old name with new contents.
//! - A file that has another name, as in a backup made of hard links, is never overwritten.
//! - A filesystem that copies on write refuses the overwrite. The piece is then deleted to make room.

use std::io::{self, ErrorKind};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;

use super::install::rewriting;
use super::stock::{BallastRoom, Piece, Stock};
use super::{Handle, Installer};
use crate::format::FileName;
use crate::member::disk::Access;
use crate::member::retry::{self, uninterrupted};

/// Keeps one poll of a member short.
const MAX_BYTES_PER_RESTOCK: u64 = 32 << 20;

pub struct Ballast {
    /// Never held across I/O.
    stock: Mutex<Stock>,
    /// Pieces that were there at the start, and are not in the stock yet.
    unmeasured: Mutex<Vec<u64>>,
    /// These two stay set until the member has room and its ballast is whole.
    is_short: AtomicBool,
    is_in_use: AtomicBool,
    was_needed: AtomicBool,
}

impl Ballast {
    pub fn among(files: &[FileName]) -> Self {
        let number =
            |name: &FileName| if let FileName::Ballast(number) = name { Some(*number) } else { None };
        Self {
            stock: Mutex::new(Stock::new()),
            unmeasured: Mutex::new(files.iter().filter_map(number).collect()),
            is_short: AtomicBool::new(false),
            is_in_use: AtomicBool::new(false),
            was_needed: AtomicBool::new(false),
        }
    }

    /// Runs `write_afresh`, and if the disk is full makes the file out of ballast.
    pub fn write_vital(
        &self,
        installer: Installer<'_>,
        name: FileName,
        parts: &[&[u8]],
        write_afresh: impl Fn() -> io::Result<()>,
    ) -> io::Result<()> {
        let len_bytes = parts.iter().map(|part| part.len() as u64).sum();
        // A checkpoint needs a piece for its root, and the next mount one for its claim as well.
        let spared = match name {
            FileName::Root { .. } | FileName::Claim(_) | FileName::Label => 0,
            FileName::Pages { .. } => 1,
            _ => 2,
        };
        // Ends because each round gives up a piece.
        loop {
            let refusal = match write_afresh() {
                Err(error) if retry::is_full(&error) => error,
                written => return written,
            };
            self.is_short.store(true, Relaxed);
            self.is_in_use.store(true, Relaxed);
            self.was_needed.store(true, Relaxed);
            self.measure(installer.handle)?;
            let spent = match self.with_stock(|stock| stock.take_fitting(len_bytes, spared)) {
                Some(piece) if overwrite(installer, piece, name, parts)? => return Ok(()),
                Some(piece) => piece,
                // Good pieces are not given up for a file that none holds: their space might never come back.
                None => self.with_stock(Stock::take_scrap).ok_or(refusal)?,
            };
            installer.unlink(name_of(spent))?;
        }
    }

    /// Keeps a file that is being removed as ballast, if the member is short of room. Says whether it did.
    pub fn recycle(&self, installer: Installer<'_>, name: FileName) -> io::Result<bool> {
        // A write that was given up on may still be going to a temporary.
        if !self.is_short.load(Relaxed) || name.epoch().is_none() {
            return Ok(false);
        }
        self.measure(installer.handle)?;
        let recycled = installer.handle.call(|dir| dir.size_bytes(&name.to_string())).and_then(|len_bytes| {
            if !self.with_stock(|stock| stock.wants(len_bytes, self.is_in_use.load(Relaxed))) {
                return Ok(false);
            }
            let piece = new_piece(installer.handle, len_bytes);
            installer.rename(name, name_of(piece))?;
            self.with_stock(|stock| stock.add(piece));
            Ok(true)
        });
        match recycled {
            // A new name can need a new block of the directory.
            Err(error) if retry::is_full(&error) || error.kind() == ErrorKind::NotFound => Ok(false),
            recycled => recycled,
        }
    }

    pub fn plan(
        &self,
        handle: &Handle,
        root_bytes: u64,
        index_bytes: u64,
        shard_bytes: u64,
    ) -> io::Result<()> {
        self.with_stock(|stock| stock.plan_for(root_bytes, index_bytes, shard_bytes));
        self.measure(handle)
    }

    pub fn restock(&self, installer: Installer<'_>, has_room: bool) -> io::Result<()> {
        self.is_short.fetch_or(!has_room, Relaxed);
        self.measure(installer.handle)?;
        let mut written_bytes = 0;
        while has_room && written_bytes < MAX_BYTES_PER_RESTOCK {
            if let Some(len_bytes) = self.with_stock(|stock| stock.lack_bytes()) {
                self.add_piece(installer, len_bytes)?;
                written_bytes += len_bytes;
            } else if let Some(surplus) = self.with_stock(Stock::take_surplus) {
                installer.unlink(name_of(surplus))?;
            } else {
                self.is_short.store(false, Relaxed);
                self.is_in_use.store(false, Relaxed);
                break;
            }
        }
        Ok(())
    }

    pub fn discard(&self, installer: Installer<'_>) -> io::Result<()> {
        self.measure(installer.handle)?;
        while let Some(piece) = self.with_stock(Stock::take_any) {
            installer.unlink(name_of(piece))?;
        }
        Ok(())
    }

    pub fn room(&self) -> BallastRoom {
        self.with_stock(|stock| stock.room())
    }

    pub fn take_use(&self) -> bool {
        self.was_needed.swap(false, Relaxed)
    }

    fn with_stock<T>(&self, action: impl FnOnce(&mut Stock) -> T) -> T {
        action(&mut self.stock.lock())
    }

    fn add_piece(&self, installer: Installer<'_>, len_bytes: u64) -> io::Result<()> {
        let piece = new_piece(installer.handle, len_bytes);
        // No filesystem can compress these bytes, or share them with another piece.
        let mut bytes = vec![0; len_bytes as usize];
        fastrand::Rng::with_seed(piece.number).fill(&mut bytes);
        installer.install(name_of(piece), &[&bytes], Access::Buffered)?;
        self.with_stock(|stock| stock.add(piece));
        Ok(())
    }

    fn measure(&self, handle: &Handle) -> io::Result<()> {
        let mut unmeasured = self.unmeasured.lock();
        while let Some(&number) = unmeasured.last() {
            let len_bytes = handle.call(|dir| dir.size_bytes(&FileName::Ballast(number).to_string()))?;
            self.with_stock(|stock| stock.add(Piece { len_bytes, number }));
            unmeasured.pop();
        }
        Ok(())
    }
}

fn name_of(piece: Piece) -> FileName {
    FileName::Ballast(piece.number)
}

fn new_piece(handle: &Handle, len_bytes: u64) -> Piece {
    Piece { len_bytes, number: handle.random().max(1) }
}

/// Turns a piece into the file `name`. Returns false if the piece is of no use for that.
fn overwrite(installer: Installer<'_>, piece: Piece, name: FileName, parts: &[&[u8]]) -> io::Result<bool> {
    let text = name_of(piece).to_string();
    if installer.change_names(|dir, _| dir.links(&text))? > 1 {
        return Ok(false);
    }
    // Frames that an earlier journal left in the piece would be taken for this one's.
    let len_bytes: usize = parts.iter().map(|part| part.len()).sum();
    let is_journal = matches!(name, FileName::Journal { .. });
    let zeros = vec![0; if is_journal { piece.len_bytes as usize - len_bytes } else { 0 }];
    let write = || {
        installer.sync_name(name_of(piece))?;
        let file = installer.handle.call(|dir| dir.open_for_writing(&text, Access::Buffered))?;
        retry::write_fully(&*file, &[parts, &[&zeros]].concat(), 0)?;
        uninterrupted(|| file.sync())?;
        drop(file);
        installer.rename(name_of(piece), name)
    };
    match rewriting(write) {
        Err(error) if retry::is_full(&error) => Ok(false),
        written => written.and_then(|()| installer.confirm(name)).map(|()| true),
    }
}

//! Writing roots, one at a time and each with a new generation.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::error::Result;
use crate::format::{Root, SlotSet};
use crate::member::{Directory, Member};
use crate::pool::{Ack, Pool};

pub struct RootWriter {
    pool: Arc<Pool>,
    /// Held from reading the current root until its successor is adopted, and so across I/O.
    next_generation: Mutex<u64>,
}

/// The right to write the next root.
pub struct RootTurn<'a> {
    pool: &'a Pool,
    next_generation: &'a mut u64,
}

impl RootWriter {
    pub fn new(pool: &Arc<Pool>) -> Self {
        Self { pool: pool.clone(), next_generation: Mutex::new(0) }
    }

    /// Runs `action` while nobody else writes or adopts a root.
    pub fn take_turn<T>(&self, action: impl FnOnce(RootTurn<'_>) -> T) -> T {
        action(RootTurn { pool: &self.pool, next_generation: &mut self.next_generation.lock() })
    }
}

impl RootTurn<'_> {
    /// Writes `root` as the next generation, to `successors` that are not members yet and to the members that
    /// are `filled`. The other members get it only if those are too few, and then keep their old one as well.
    pub fn write(self, root: &mut Root, filled: SlotSet, successors: &[Arc<Member>]) -> Result<Vec<Ack>> {
        root.generation = *self.next_generation;
        *self.next_generation += 1;
        let (name, bytes) = (root.name(), Arc::new(root.encode()));
        let install = move |_: &Member, directory: &Directory| directory.install_vital(name, &[&bytes]);
        let mut acks = self.pool.quorum.write_on_all(successors, install.clone())?;
        acks.extend(self.pool.quorum.write_preferring(filled, install)?);
        Ok(acks)
    }
}

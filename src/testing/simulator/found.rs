//! What a mounted pool turns out to hold, and whether that is what the model and the ledger demand.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::rc::Rc;

use super::ledger::{ChangeId, Ledger};
use super::model::{Node, State};
use super::{Failure, Verdict, ensure};
use crate::fs::{self, Fs, Ino, Kind};
use crate::store;

pub struct Found {
    state: State,
    /// Files that gave an error. Only their length is in `state`.
    unreadable: BTreeSet<Ino>,
}

/// `None` if some of the bytes are beyond repair.
fn read(fs: &Fs, ino: Ino, run: Range<usize>) -> fs::Result<Option<Vec<u8>>> {
    let mut bytes = vec![0xaa; run.len()];
    match fs.files().read(ino, run.start as u64, &mut bytes) {
        Err(fs::Error::Store(store::Error::Unreadable(_))) => Ok(None),
        len => {
            bytes.truncate(len?);
            Ok(Some(bytes))
        }
    }
}

impl Found {
    /// Reads every name, attribute and byte.
    pub fn read(fs: &Fs) -> fs::Result<Found> {
        let mut state = State { nodes: BTreeMap::new(), ..State::empty() };
        let (mut unreadable, mut unvisited) = (BTreeSet::new(), vec![Ino::ROOT]);
        while let Some(ino) = unvisited.pop() {
            if state.nodes.contains_key(&ino) {
                continue;
            }
            let attr = fs.attributes().get(ino)?;
            let mut node = Node { is_directory: attr.kind == Kind::Directory, ..Node::default() };
            for name in fs.xattrs().list(ino)? {
                node.xattrs.insert(name.clone(), fs.xattrs().get(ino, &name)?.to_vec());
            }
            if node.is_directory {
                for entry in fs.directories().read_dir(ino, fs.directories().positions(ino)?, usize::MAX)? {
                    state.names.insert((ino, entry.name), entry.ino);
                    unvisited.push(entry.ino);
                }
            } else {
                // Bounded, since forged pools are read too.
                let len = attr.size.min(4 << 20) as usize;
                node.modified = Some(attr.mtime);
                node.bytes = read(fs, ino, 0..len)?.unwrap_or_else(|| {
                    unreadable.insert(ino);
                    vec![0; len]
                });
            }
            state.nodes.insert(ino, Rc::new(node));
        }
        Ok(Found { state, unreadable })
    }

    /// As a model, in which every byte was written before the first change.
    pub fn into_state(mut self) -> State {
        assert!(self.is_whole());
        for node in self.state.nodes.values_mut().filter(|node| !node.bytes.is_empty()).map(Rc::make_mut) {
            node.writes.push((0..node.bytes.len(), ChangeId::default()));
        }
        self.state
    }

    pub fn is_whole(&self) -> bool {
        self.unreadable.is_empty()
    }

    fn differing_node(&self, expected: &State) -> Option<Ino> {
        let is_same = |ino, ours: &Node, theirs: &Node| {
            (ours.is_directory, ours.modified, ours.bytes.len())
                == (theirs.is_directory, theirs.modified, theirs.bytes.len())
                && ours.xattrs == theirs.xattrs
                && (self.unreadable.contains(&ino) || ours.bytes == theirs.bytes)
        };
        let differs = |&ino: &Ino| !is_same(ino, &self.state.nodes[&ino], &expected.nodes[&ino]);
        expected.inodes().find(differs)
    }

    /// The last of `states` that this is.
    pub fn position_in(&self, states: &[Rc<State>]) -> Verdict<usize> {
        let matches =
            |state: &Rc<State>| state.names == self.state.names && self.differing_node(state).is_none();
        states.iter().rposition(matches).ok_or_else(|| {
            let difference = if states[0].names == self.state.names {
                format!("the contents of {:?} differ", self.differing_node(&states[0]))
            } else {
                format!("the names are {:?}, not {:?}", self.state.names, states[0].names)
            };
            Failure(format!("it is in none of {} states. Against the first, {difference}", states.len()))
        })
    }

    /// Requires of `state`, which this is, each owed byte that the `newest` state has too. Other bytes may give
    /// an error, but may not be wrong.
    pub fn check_owed(&self, fs: &Fs, state: &State, newest: &State, ledger: &Ledger) -> Verdict {
        for &ino in &self.unreadable {
            let (node, newest) = (&state.nodes[&ino], newest.nodes.get(&ino));
            let lasting = |change: ChangeId| {
                newest.into_iter().flat_map(|node| &node.writes).filter(move |write| write.1 == change)
            };
            for (run, change) in &node.writes {
                if let Some(bytes) = read(fs, ino, run.clone())? {
                    assert!(bytes == node.bytes[run.clone()], "bytes {run:?} of {ino} are wrong");
                    continue;
                }
                for (run, _) in lasting(*change).filter(|_| ledger.is_owed(*change)) {
                    let is_right =
                        read(fs, ino, run.clone())?.is_some_and(|bytes| bytes == node.bytes[run.clone()]);
                    ensure(is_right, || format!("bytes {run:?} of {ino} are lost, and {change:?} is owed"))?;
                }
            }
        }
        Ok(())
    }
}

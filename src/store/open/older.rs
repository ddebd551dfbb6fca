//! Finding an older state of the pool, for when the newest is not whole. Nothing is written.
//!
//! Members that were restored from a backup, or that were away, keep their older root and files. A *state*
//! is one of those roots with some of the frames after it. It is *whole* if some member has each of its page
//! files, and k of each live segment's shards are there.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;

use crate::format::table::decode_page;
use crate::format::{
    Epoch, FileName, Frame, History, MAX_ROOT_BYTES, MAX_SHARDS, PageRef, Root, SegmentId, SegmentRecord,
    Sequence, ShardSet, SlotSet, scan_journal,
};
use crate::member::{self, Access, Directory, IoQueue};
use crate::pool::Discovery;
use crate::store::read::read_page_copy;
use crate::store::space::MAX_JOURNAL_BYTES;

/// Of more roots than twice this, only the oldest and the newest are tried.
const ROOTS_AT_EACH_END: usize = 16;

/// A directory of the pool, to search in.
pub struct Holder {
    pub path: PathBuf,
    pub queue: Arc<IoQueue>,
    pub directory: Arc<Directory>,
}

/// A state that was found.
pub struct Candidate {
    pub root: Arc<Root>,
    /// The root's epoch, or the last one before it that the newest state descends from.
    pub fork: Epoch,
    pub last: Sequence,
    pub is_whole: bool,
    pub is_newest: bool,
    /// Whether it has bytes that the newest state cannot give.
    pub has_more: bool,
    /// The members that have gone no further: they have no later root, nor a later frame after the newest root.
    pub holders: Vec<PathBuf>,
}

/// A holder that could be listed.
struct Listed<'a> {
    holder: &'a Holder,
    files: Vec<FileName>,
    last_frame: Sequence,
}

struct Search<'a> {
    history: &'a History,
    members: Vec<Listed<'a>>,
    frames: BTreeMap<Sequence, Vec<SegmentRecord>>,
    /// The shards of each segment that some member has.
    shards: BTreeMap<(Epoch, SegmentId), ShardSet>,
}

/// A state's segments, and how it compares with the newest state.
#[derive(Default)]
struct Table {
    records: BTreeMap<SegmentId, SegmentRecord>,
    unreadable: usize,
    /// Readable bytes beyond those that the newest state has in the same segments.
    gain_bytes: u64,
}

/// The newest whole state that leads to `newest`, or is it. Failing that, the one that has the most which the
/// newest lacks, if any has.
pub fn find(holders: &[Holder], newest: &Root) -> Option<Candidate> {
    let search = Search::new(holders, &newest.history);
    let (mut readable_now, mut newest_last) = (BTreeMap::new(), None);
    if let Some(table) = search.replay(newest, &BTreeMap::new(), |last, _| newest_last = Some(last)) {
        let readable = table.records.into_values().filter(|record| search.is_readable(record));
        readable_now = readable.map(|record| (record.id, record.live_bytes)).collect();
    }
    let mut best = None;
    for root in search.roots(newest) {
        search.replay(&root, &readable_now, |last, table| {
            let is_whole = table.unreadable == 0;
            let rank = (is_whole, if is_whole { 0 } else { table.gain_bytes }, last);
            if (is_whole || table.gain_bytes > 0) && best.as_ref().is_none_or(|(known, _)| rank > *known) {
                best = Some((rank, (root.clone(), table.gain_bytes > 0)));
            }
        });
    }
    let ((is_whole, _, last), (root, has_more)) = best?;
    let holds = |member: &&Listed<'_>| {
        member.files.iter().rfind(|name| matches!(name, FileName::Root { .. })).is_some_and(|&own| {
            own <= root.name() && own.epoch().is_some_and(|own| root.history.includes(own))
        }) && (root.name() != newest.name() || member.last_frame <= last)
    };
    let holders = search.members.iter().filter(holds).map(|member| member.holder.path.clone()).collect();
    // Frames that cannot be reached, because one before them is missing, belong to a newer state.
    let reached = search.frames.keys().next_back().map_or(0, |last| last - 1).max(newest.history.reached());
    let is_newest = root.name() == newest.name() && newest_last == Some(last) && last >= reached;
    let fork = newest.history.fork_of(&root.history).unwrap_or(root.history.epoch());
    Some(Candidate { root, fork, last, is_whole, is_newest, has_more, holders })
}

impl Holder {
    /// The members and former members that were found.
    pub fn all_in(discovery: &Discovery) -> Vec<Self> {
        let members = discovery.slots.iter().filter_map(|slot| Some((&slot.queue, slot.found.as_ref()?)));
        let formers =
            discovery.slots.iter().flat_map(|slot| &slot.formers).map(|(queue, found)| (queue, found));
        let found = members.chain(formers);
        found
            .map(|(queue, found)| Self {
                path: found.survey.path.clone(),
                queue: queue.clone(),
                directory: found.directory.clone(),
            })
            .collect()
    }

    /// What cannot be read is left out of the search, and a state that needs it is not found.
    fn ask<T: Send + 'static>(
        &self,
        job: impl FnOnce(&Directory) -> std::io::Result<T> + Send + 'static,
    ) -> Option<T> {
        let directory = self.directory.clone();
        member::ask(&self.queue, move || job(&directory))
            .inspect_err(|error| log::warn!("{}: {error}", crate::text::printable(&self.path)))
            .ok()
    }

    fn read(&self, name: FileName, limit_bytes: usize) -> Option<Vec<u8>> {
        self.ask(move |directory| directory.read_file(name, Access::Buffered, limit_bytes))
    }
}

impl Listed<'_> {
    fn has(&self, name: FileName) -> bool {
        self.files.binary_search(&name).is_ok()
    }
}

impl<'a> Search<'a> {
    fn new(holders: &'a [Holder], history: &'a History) -> Self {
        let mut search =
            Self { history, members: Vec::new(), frames: BTreeMap::new(), shards: BTreeMap::new() };
        for holder in holders {
            let Some(files) = holder.ask(Directory::list_everything) else { continue };
            let last_frame = files.iter().map(|&name| search.take_in(holder, name)).max().unwrap_or(0);
            search.members.push(Listed { holder, files, last_frame });
        }
        search
    }

    /// Returns the last frame in the file, or 0.
    fn take_in(&mut self, holder: &Holder, name: FileName) -> Sequence {
        let mut last = 0;
        match name {
            FileName::Shard { epoch, segment, shard } if usize::from(shard) < MAX_SHARDS => {
                let shards = self.shards.entry((epoch, segment)).or_default();
                *shards = shards.with(shard.into());
            }
            FileName::Journal { epoch, .. } => {
                let bytes = holder.read(name, 2 * MAX_JOURNAL_BYTES as usize).unwrap_or_default();
                for (sequence, body) in scan_journal(epoch, &bytes) {
                    if self.history.owner(sequence) == epoch
                        && let Some(frame) = Frame::decode(&Bytes::copy_from_slice(body))
                    {
                        self.frames.insert(sequence, frame.segments);
                        last = last.max(sequence);
                    }
                }
            }
            _ => {}
        }
        last
    }

    /// The intact roots of the states that led to `newest`, and itself, newest first. A mount of an older state that
    /// changed nothing leaves such a root, although its epoch is no ancestor.
    fn roots(&self, newest: &Root) -> Vec<Arc<Root>> {
        let may_be_older = |name: &FileName| matches!(*name, FileName::Root { epoch, .. } if *name < newest.name() || !self.history.includes(epoch));
        let names: BTreeSet<_> =
            self.members.iter().flat_map(|member| &member.files).copied().filter(may_be_older).collect();
        let (oldest, latest) =
            (names.iter().take(ROOTS_AT_EACH_END), names.iter().rev().take(ROOTS_AT_EACH_END));
        let read = |&name: &FileName| {
            let mut copies = self.members.iter().filter(|member| member.has(name));
            copies.find_map(|member| {
                let origin = member.holder.directory.label().origin;
                Root::decode(&member.holder.read(name, MAX_ROOT_BYTES)?, origin).filter(|root| {
                    root.name() == name
                        && (self.history.includes(root.history.epoch())
                            || self.history.fork_of(&root.history).is_some())
                        && root.members.len() <= newest.members.len()
                })
            })
        };
        let older = oldest.chain(latest).collect::<BTreeSet<_>>().into_iter().rev().filter_map(read);
        [newest.clone()].into_iter().chain(older).map(Arc::new).collect()
    }

    fn read_page(&self, root: &Root, page: PageRef) -> Option<Vec<u8>> {
        let file =
            root.page_files.get(&page.file).filter(|file| page.len_bytes() <= file.len_bytes as usize)?;
        let name = file.name(page.file);
        let mut copies = self.members.iter().filter(|member| member.has(name));
        copies.find_map(|member| {
            member
                .holder
                .ask(move |directory| read_page_copy(directory, name, page))
                .filter(|bytes| page.matches(bytes))
        })
    }

    fn is_readable(&self, record: &SegmentRecord) -> bool {
        record.layout.is_none_or(|layout| {
            let shards = self.shards.get(&(layout.epoch, record.id)).copied().unwrap_or_default();
            shards.and(layout.homes.shards_on(SlotSet::ALL.minus(record.damaged))).len()
                >= layout.geometry.data_shards
        })
    }

    /// Visits the states of one root, each with its last frame, and returns the final one. `None` if the root's
    /// pages are not all there.
    fn replay(
        &self,
        root: &Root,
        readable_now: &BTreeMap<SegmentId, u32>,
        mut visit: impl FnMut(Sequence, &Table),
    ) -> Option<Table> {
        let is_there = |name| self.members.iter().any(|member| member.has(name));
        if !root.page_files.iter().all(|(&number, file)| is_there(file.name(number))) {
            return None;
        }
        let worth = |record: &SegmentRecord| match self.is_readable(record) {
            true => (
                0,
                record.live_bytes.saturating_sub(readable_now.get(&record.id).copied().unwrap_or(0)).into(),
            ),
            false => (usize::from(record.live_bytes > 0), 0u64),
        };
        let enter = |table: &mut Table, record: &SegmentRecord| {
            let (before, after) =
                (table.records.insert(record.id, *record).as_ref().map_or((0, 0), worth), worth(record));
            table.unreadable = table.unreadable - before.0 + after.0;
            table.gain_bytes = table.gain_bytes - before.1 + after.1;
        };
        let mut table = Table::default();
        for (&chunk, &page) in &root.table {
            let records = decode_page(&root.table, chunk, &self.read_page(root, page)?)?;
            records.iter().for_each(|record| enter(&mut table, record));
        }
        for last in root.sequence.. {
            visit(last, &table);
            let Some(records) = self.frames.get(&(last + 1)) else { break };
            records.iter().for_each(|record| enter(&mut table, record));
        }
        Some(table)
    }
}

//! Merging sorted changes into the tree, by building the new tree from left to right.
//!
//! A subtree with no change in it is reused whole. Any other page is freed, and its entries are appended to a
//! buffer for its level, from which new pages are cut. If a buffer is too small for a page of its own, the next
//! page is appended too, which merges underfull pages. This takes a page or two of memory for each level.

use std::iter::Peekable;

use super::{Node, PageSource};
use crate::format::PageRef;
use crate::format::index::{Change, MAX_LEVEL, Malformed, Page, SLOT_BYTES};

/// Pages are cut at this size, counted before their keys' common prefix is taken out.
const PAGE_BYTES: usize = 8192;
/// A page may grow to this before it splits, so that full pages survive small changes.
const SPLIT_BYTES: usize = PAGE_BYTES * 5 / 4;
const UNDERFULL_BYTES: usize = PAGE_BYTES * 3 / 8;

/// Where a merge writes.
pub trait PageSink {
    type Error: From<Malformed>;

    fn write(&mut self, page: Page) -> Result<PageRef, Self::Error>;
    /// Notes that the new tree does not use this page.
    fn free(&mut self, address: PageRef);
    /// Whether the page must be written anew even if it is unchanged.
    fn should_move(&self, address: PageRef) -> bool;
    /// Whether that may hold for this page or any that was written before it, as all those beneath it were.
    fn should_move_any_up_to(&self, address: PageRef) -> bool;
    /// Notes that an unchanged page is written anew, because it or one beneath it must move.
    fn note_moved(&mut self, address: PageRef);
}

/// Applies `changes`, which are in ascending order, and returns the new root.
pub fn merge<'a, Source: PageSource>(
    source: &Source,
    sink: &mut impl PageSink<Error = Source::Error>,
    root: Option<PageRef>,
    changes: impl Iterator<Item = Change<'a>>,
) -> Result<Option<PageRef>, Source::Error> {
    let mut changes = changes.peekable();
    if changes.peek().is_none() && !root.is_some_and(|root| sink.should_move_any_up_to(root)) {
        return Ok(root);
    }
    let mut merge = Merge { source, builder: Builder { sink, levels: Vec::new() }, changes };
    match root {
        Some(root) => merge.rewrite(root, &Node::root(source, root)?)?,
        None => merge.insert_changes_below(None)?,
    }
    merge.builder.finish()
}

struct Merge<'m, Source, Sink, Changes: Iterator> {
    source: &'m Source,
    builder: Builder<'m, Sink>,
    changes: Peekable<Changes>,
}

impl<'a, Source: PageSource, Sink: PageSink<Error = Source::Error>, Changes: Iterator<Item = Change<'a>>>
    Merge<'_, Source, Sink, Changes>
{
    fn rewrite(&mut self, address: PageRef, node: &Node) -> Result<(), Sink::Error> {
        self.builder.sink.free(address);
        if node.page.level() > 0 {
            return (0..node.page.count()).try_for_each(|entry| self.merge_child(node, entry));
        }
        for entry in 0..node.page.count() {
            let key = node.page.key(entry);
            self.insert_changes_below(Some(&key))?;
            let change = self.changes.next_if(|(changed, _)| *changed == key.as_slice());
            if let Some(value) = change.map_or(Some(node.page.value(entry)), |(_, value)| value) {
                self.builder.push(0, &key, value)?;
            }
        }
        self.insert_changes_below(node.end())
    }

    fn merge_child(&mut self, parent: &Node, entry: usize) -> Result<(), Sink::Error> {
        let (address, level) = (parent.page.child(entry), parent.page.level() - 1);
        let end = parent.child_end(entry);
        if self.changes.peek().is_some_and(|(key, _)| is_below(key, end.as_deref())) {
            return self.rewrite(address, &parent.child(self.source, entry)?);
        }
        let must_move = self.holds_pages_to_move(parent, entry);
        if (must_move || !self.builder.flush_unless_underfull(level)?)
            && let Some(child) = self.child_if_readable(parent, entry)
        {
            if must_move {
                self.builder.sink.note_moved(address);
            }
            return self.rewrite(address, &child);
        }
        (0..=level).try_for_each(|level| self.builder.flush(level))?;
        self.builder.push(level + 1, &parent.page.key(entry), &address.to_bytes())
    }

    fn insert_changes_below(&mut self, end: Option<&[u8]>) -> Result<(), Sink::Error> {
        while let Some((key, value)) = self.changes.next_if(|(key, _)| is_below(key, end)) {
            if let Some(value) = value {
                self.builder.push(0, key, value)?;
            }
        }
        Ok(())
    }

    /// Whether any page of this subtree must move. Reads no leaf, since its parent has its address.
    fn holds_pages_to_move(&self, parent: &Node, entry: usize) -> bool {
        let (sink, address) = (&self.builder.sink, parent.page.child(entry));
        if !sink.should_move_any_up_to(address) {
            return false;
        }
        if sink.should_move(address) {
            return true;
        }
        parent.page.level() > 1
            && self
                .child_if_readable(parent, entry)
                .is_some_and(|child| (0..child.page.count()).any(|at| self.holds_pages_to_move(&child, at)))
    }

    /// For optional rewrites: a damaged page that no change touches stays where it is, and the merge goes on.
    fn child_if_readable(&self, parent: &Node, entry: usize) -> Option<Node> {
        let child = parent.child(self.source, entry);
        child.inspect_err(|error| log::warn!("leaving an index page where it is: {error}")).ok()
    }
}

fn is_below(key: &[u8], end: Option<&[u8]>) -> bool {
    end.is_none_or(|end| key < end)
}

/// The right edge of the new tree: for each level, the entries that are not yet in a page.
struct Builder<'m, Sink> {
    sink: &'m mut Sink,
    levels: Vec<Pending>,
}

#[derive(Default)]
struct Pending {
    /// Keys and values, back to back.
    bytes: Vec<u8>,
    lengths: Vec<(usize, usize)>,
}

impl Pending {
    fn page_bytes(&self) -> usize {
        self.bytes.len() + self.lengths.len() * SLOT_BYTES
    }

    /// Takes entries from the front until they fill `target_bytes`, so a huge value ends its page.
    fn cut(&mut self, level: u8, target_bytes: usize) -> Page {
        let mut entries = Vec::with_capacity(self.lengths.len());
        let mut taken_bytes = 0;
        for &(key_len, value_len) in &self.lengths {
            entries.push(self.bytes[taken_bytes..][..key_len + value_len].split_at(key_len));
            taken_bytes += key_len + value_len;
            if taken_bytes + entries.len() * SLOT_BYTES >= target_bytes {
                break;
            }
        }
        let page = Page::encode(level, &entries);
        self.lengths.drain(..page.count());
        self.bytes.drain(..taken_bytes);
        page
    }
}

impl<Sink: PageSink> Builder<'_, Sink> {
    fn pending(&mut self, level: u8) -> &mut Pending {
        let level = usize::from(level);
        if self.levels.len() <= level {
            self.levels.resize_with(level + 1, Pending::default);
        }
        &mut self.levels[level]
    }

    fn push(&mut self, level: u8, key: &[u8], value: &[u8]) -> Result<(), Sink::Error> {
        let pending = self.pending(level);
        pending.bytes.extend_from_slice(key);
        pending.bytes.extend_from_slice(value);
        pending.lengths.push((key.len(), value.len()));
        // Half a page is held back, so that the last page is not underfull.
        while self.pending(level).page_bytes() >= PAGE_BYTES * 3 / 2 {
            self.write_page(level, PAGE_BYTES)?;
        }
        Ok(())
    }

    fn write_page(&mut self, level: u8, target_bytes: usize) -> Result<(), Sink::Error> {
        if level > MAX_LEVEL {
            return Err(Malformed::TooDeep.into());
        }
        let page = self.pending(level).cut(level, target_bytes);
        let first_key = page.key(0);
        let address = self.sink.write(page)?;
        self.push(level + 1, &first_key, &address.to_bytes())
    }

    fn flush(&mut self, level: u8) -> Result<(), Sink::Error> {
        loop {
            match self.pending(level).page_bytes() {
                0 => return Ok(()),
                bytes if bytes > SPLIT_BYTES => self.write_page(level, bytes / 2)?,
                bytes => self.write_page(level, bytes)?,
            }
        }
    }

    /// Flushes the levels up to `top`, or stops and returns false at one that would make an underfull page.
    fn flush_unless_underfull(&mut self, top: u8) -> Result<bool, Sink::Error> {
        for level in 0..=top {
            if (1..UNDERFULL_BYTES).contains(&self.pending(level).page_bytes()) {
                return Ok(false);
            }
            self.flush(level)?;
        }
        Ok(true)
    }

    /// Flushes upwards until one page is left over: the root.
    fn finish(mut self) -> Result<Option<PageRef>, Sink::Error> {
        let mut level = 0;
        while let Some((pending, above)) = self.levels.get(usize::from(level)..).and_then(<[_]>::split_first)
        {
            if level > 0 && pending.lengths.len() == 1 && above.iter().all(|above| above.lengths.is_empty()) {
                return Ok(pending.bytes.last_chunk().map(PageRef::from_bytes));
            }
            self.flush(level)?;
            level += 1;
        }
        Ok(None)
    }
}

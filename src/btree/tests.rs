//! The shape of the tree that merges build, on pages in memory.

use std::cell::RefCell;
use std::collections::{BTreeMap, HashMap, HashSet};
use std::ops::ControlFlow::Continue;

use bytes::Bytes;
use fastrand::Rng;

use crate::btree::{self, Direction, Node, PageSink, PageSource, merge};
use crate::format::PageRef;
use crate::format::index::{Malformed, Page};
use crate::testing::entries::{END, Model, random_changes};

type Result<T> = std::result::Result<T, Error>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("a page is lost")]
    Unreadable,
    #[error(transparent)]
    Corrupt(#[from] Malformed),
}

#[derive(Default)]
struct Pages {
    live: HashMap<PageRef, Bytes>,
    to_move: HashSet<PageRef>,
    freed: Vec<PageRef>,
    written: u64,
    moved: u64,
    loaded: u64,
}

impl PageSource for RefCell<Pages> {
    type Error = Error;

    fn load(&self, address: PageRef) -> Result<Page> {
        self.borrow_mut().loaded += 1;
        Ok(Page::decode(self.borrow().live.get(&address).cloned().ok_or(Error::Unreadable)?)?)
    }
}

impl PageSink for &RefCell<Pages> {
    type Error = Error;

    fn write(&mut self, page: Page) -> Result<PageRef> {
        let mut pages = self.borrow_mut();
        pages.written += 1;
        let mut address = [0; PageRef::BYTES];
        address[..8].copy_from_slice(&pages.written.to_le_bytes());
        pages.live.insert(PageRef::from_bytes(&address), page.bytes().clone());
        Ok(PageRef::from_bytes(&address))
    }

    fn free(&mut self, address: PageRef) {
        self.borrow_mut().freed.push(address);
    }

    fn should_move_any_up_to(&self, address: PageRef) -> bool {
        self.borrow().to_move.iter().any(|moving| moving.file <= address.file)
    }

    fn note_moved(&mut self, _: PageRef) {
        self.borrow_mut().moved += 1;
    }

    fn should_move(&self, address: PageRef) -> bool {
        self.borrow().to_move.contains(&address)
    }
}

#[derive(Default)]
struct Tree {
    pages: RefCell<Pages>,
    root: Option<PageRef>,
}

impl Tree {
    /// Keys 0 to `count`, long enough for 3,000 of them to make three levels.
    fn numbered(count: u32) -> Tree {
        let mut tree = Tree::default();
        tree.merge((0..count).map(|n| (long_key(n), Some(vec![1; 100])))).unwrap();
        tree
    }

    /// Returns the number of pages written.
    fn merge(&mut self, changes: impl IntoIterator<Item = (Vec<u8>, Option<Vec<u8>>)>) -> Result<u64> {
        let changes: BTreeMap<_, _> = changes.into_iter().collect();
        let changes = changes.iter().map(|(key, value)| (key.as_slice(), value.as_deref()));
        let before = self.pages.borrow().written;
        self.root = merge(&self.pages, &mut &self.pages, self.root, changes)?;
        let pages = self.pages.get_mut();
        for address in pages.freed.drain(..) {
            assert!(pages.live.remove(&address).is_some(), "a page was freed twice");
        }
        pages.to_move.clear();
        Ok(pages.written - before)
    }

    /// Every page under the root, parents first.
    fn reachable(&self) -> Vec<(PageRef, Page)> {
        let load = |address| (address, self.pages.load(address).unwrap());
        let mut found: Vec<_> = self.root.map(load).into_iter().collect();
        let mut next = 0;
        while let Some((_, page)) = found.get(next).filter(|(_, page)| page.level() > 0).cloned() {
            found.extend((0..page.count()).map(|entry| load(page.child(entry))));
            next += 1;
        }
        found
    }

    fn contents(&self) -> Result<Model> {
        let mut model = Model::new();
        if let Some(root) = self.root {
            let mut visit = |key: &[u8], value: &[u8]| {
                assert!(model.last_key_value().is_none_or(|(last, _)| last.as_slice() < key));
                model.insert(key.to_vec(), value.to_vec());
                Continue(())
            };
            let root = Node::root(&self.pages, root)?;
            assert!(root.walk(&self.pages, (&[], END), Direction::Ascending, &mut visit)?.is_continue());
        }
        Ok(model)
    }
}

fn long_key(number: u32) -> Vec<u8> {
    [number.to_be_bytes().as_slice(), &[0; 200]].concat()
}

#[test]
fn merges_keep_every_entry_move_what_they_must_and_leak_no_page() {
    for seed in 0..10 {
        let (mut rng, mut model, mut tree) = (Rng::with_seed(seed), Model::new(), Tree::default());
        for _ in 0..60 {
            let batches = rng.usize(..8).pow(2) / 2;
            let changes: Vec<_> = (0..batches).flat_map(|_| random_changes(&mut rng, &model)).collect();
            for (key, value) in changes.clone() {
                match value {
                    Some(value) => model.insert(key, value),
                    None => model.remove(&key),
                };
            }
            let addresses = tree.reachable().into_iter().map(|(address, _)| address);
            let moving: HashSet<_> = addresses.filter(|_| rng.u8(..100) == 0).collect();
            tree.pages.get_mut().to_move.clone_from(&moving);
            tree.merge(changes).unwrap();
            assert!(tree.contents().unwrap() == model, "seed {seed}");
            let reachable = tree.reachable();
            assert_eq!(reachable.len(), tree.pages.borrow().live.len(), "seed {seed}");
            assert!(reachable.iter().all(|(address, _)| !moving.contains(address)), "seed {seed}");
        }
    }
}

#[test]
fn one_change_rewrites_one_path() {
    let mut tree = Tree::numbered(3000);
    assert_eq!(tree.reachable()[0].1.level(), 2);
    assert_eq!(tree.merge([(long_key(1500), Some(vec![2; 120]))]).unwrap(), 3);
    assert_eq!(tree.merge([]).unwrap(), 0);
}

#[test]
fn a_search_for_pages_to_move_skips_older_subtrees() {
    let mut tree = Tree::numbered(30_000);
    tree.merge([(long_key(15_000), Some(vec![2; 100]))]).unwrap();
    let reachable = tree.reachable();
    let leaves = reachable.iter().filter(|(_, page)| page.level() == 0);
    let newest = leaves.map(|(address, _)| *address).max_by_key(|address| address.file).unwrap();
    let (depth, pages) = (u64::from(reachable[0].1.level()) + 1, tree.pages.get_mut());
    pages.to_move.insert(newest);
    pages.loaded = 0;
    assert_eq!(tree.merge([]).unwrap(), depth);
    let pages = tree.pages.get_mut();
    assert_eq!(pages.moved, depth - 1);
    assert!(pages.loaded <= 2 * depth, "{} pages were read", pages.loaded);
}

#[test]
fn pages_take_little_more_than_the_distinct_bytes_of_their_entries() {
    let mut tree = Tree::default();
    tree.merge((0..20_000u128).map(|n| (n.to_be_bytes().to_vec(), Some(vec![1; 16])))).unwrap();
    let page_bytes: usize = tree.pages.borrow().live.values().map(Bytes::len).sum();
    assert!(page_bytes < 20_000 * (2 + 16 + 5), "{page_bytes}");
}

#[test]
fn the_tree_shrinks_as_it_empties() {
    let mut tree = Tree::numbered(3000);
    // A leaf at a time, so that each merge must reach for an unchanged neighbour.
    for start in (0..3000).step_by(25).rev() {
        tree.merge((start + 1..start + 25).map(|n| (long_key(n), None))).unwrap();
    }
    assert_eq!(tree.contents().unwrap().len(), 120);
    assert!(tree.reachable().len() <= 13, "{} pages", tree.reachable().len());
    assert_eq!(tree.reachable()[0].1.level(), 1);
    tree.merge((0..3000).map(|n| (long_key(n), None))).unwrap();
    assert!(tree.root.is_none() && tree.pages.borrow().live.is_empty());
}

#[test]
fn a_lost_leaf_affects_only_its_own_keys() {
    let mut tree = Tree::numbered(3000);
    let leaves: Vec<_> = tree.reachable().into_iter().filter(|(_, page)| page.level() == 0).collect();
    let (neighbour, (address, lost)) = (&leaves[9].1, &leaves[10]);
    tree.pages.get_mut().live.remove(address);
    tree.pages.get_mut().to_move.insert(*address);

    tree.merge((1..neighbour.count()).map(|entry| (neighbour.key(entry).to_vec(), None))).unwrap();
    assert!(btree::get(&tree.pages, tree.root, &neighbour.key(0)).unwrap().is_some());
    assert!(btree::get(&tree.pages, tree.root, &lost.key(1)).is_err());
    assert!(tree.contents().is_err());
    assert!(tree.merge([(lost.key(1).to_vec(), None)]).is_err());
}

#[test]
fn a_page_in_the_wrong_place_is_refused() {
    for wrong in [0, 1, 20] {
        let mut tree = Tree::numbered(3000);
        let reachable = tree.reachable();
        tree.pages.get_mut().live.insert(reachable[30].0, reachable[wrong].1.bytes().clone());
        assert!(matches!(tree.contents(), Err(Error::Corrupt(_))));
    }
}

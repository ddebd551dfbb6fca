//! The index's records and pages, and whole trees with arbitrary child pointers.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ops::ControlFlow::Continue;

use bytes::Bytes;

use super::Parser;
use crate::btree::{self, Direction, Node, PageSink, PageSource, merge};
use crate::format::PageRef;
use crate::format::index::{Changes, Malformed, Page, decode_root};

type Result<T> = std::result::Result<T, Malformed>;

pub const PARSERS: &[Parser] = &[
    Parser { name: "index record", check: record, sample: sample_record },
    Parser { name: "index page", check: page, sample: || leaf(&[b"key", b"key1", b"key22"]) },
    Parser { name: "index tree", check: |bytes| whole_tree(bytes).is_ok(), sample: sample_tree },
];

fn sample_record() -> Vec<u8> {
    let mut changes = Changes::default();
    changes.put(b"key", b"value");
    changes.delete(b"other");
    changes.record().into()
}

fn record(bytes: &[u8]) -> bool {
    let Ok(changes) = Changes::decode(bytes) else { return false };
    let mut again = Changes::default();
    for (key, value) in changes.iter() {
        match value {
            Some(value) => again.put(key, value),
            None => again.delete(key),
        }
    }
    assert_eq!(again.record(), bytes);
    true
}

fn leaf(keys: &[&[u8]]) -> Vec<u8> {
    Page::encode(0, &Vec::from_iter(keys.iter().map(|&key| (key, &b"value"[..])))).bytes().to_vec()
}

fn page(bytes: &[u8]) -> bool {
    let Ok(page) = Page::decode(Bytes::copy_from_slice(bytes)) else { return false };
    for entry in 0..page.count() {
        assert_eq!(page.search(&page.key(entry)), Ok(entry));
        assert!(page.level() == 0 || page.child(entry).to_bytes() == page.value(entry));
    }
    true
}

/// Pages, addressed by their position.
struct Pages(RefCell<Vec<Bytes>>);

fn address(position: usize) -> [u8; PageRef::BYTES] {
    let mut address = [0; PageRef::BYTES];
    address[..8].copy_from_slice(&(position as u64).to_le_bytes());
    address
}

fn position(address: PageRef) -> usize {
    u64::from_le_bytes(*address.to_bytes().first_chunk().unwrap()) as usize
}

impl PageSource for Pages {
    type Error = Malformed;

    fn load(&self, address: PageRef) -> Result<Page> {
        Page::decode(self.0.borrow().get(position(address)).cloned().ok_or(Malformed::Page("is missing"))?)
    }
}

impl PageSink for &Pages {
    type Error = Malformed;

    fn write(&mut self, page: Page) -> Result<PageRef> {
        let mut pages = self.0.borrow_mut();
        pages.push(page.bytes().clone());
        Ok(PageRef::from_bytes(&address(pages.len() - 1)))
    }

    fn free(&mut self, _: PageRef) {}

    fn should_move_any_up_to(&self, _: PageRef) -> bool {
        true
    }

    fn note_moved(&mut self, _: PageRef) {}

    fn should_move(&self, address: PageRef) -> bool {
        position(address) == 5
    }
}

fn sample_tree() -> Vec<u8> {
    let above = |level, children: &[(&[u8], usize)]| {
        let children: Vec<_> = children.iter().map(|&(key, child)| (key, address(child))).collect();
        Page::encode(level, &Vec::from_iter(children.iter().map(|(key, child)| (*key, &child[..]))))
            .bytes()
            .to_vec()
    };
    let pages = [
        above(2, &[(b"a", 1), (b"p", 2)]),
        above(1, &[(b"a", 3), (b"h", 4)]),
        above(1, &[(b"p", 5)]),
        leaf(&[b"a", b"b"]),
        leaf(&[b"h"]),
        leaf(&[b"p", b"pq"]),
    ];
    pages.iter().flat_map(|page| [&[page.len() as u8], &page[..]].concat()).collect()
}

fn contents(pages: &Pages, root: Option<PageRef>) -> Result<BTreeMap<Vec<u8>, Vec<u8>>> {
    let Some(root) = root else { return Ok(BTreeMap::new()) };
    let walk = |direction: Direction| {
        let mut entries: Vec<(Vec<u8>, Vec<u8>)> = Vec::new();
        let mut visit = |key: &[u8], value: &[u8]| {
            assert!(entries.last().is_none_or(|(last, _)| direction.precedes(last, key)));
            entries.push((key.into(), value.into()));
            Continue(())
        };
        let walked = Node::root(pages, root)?.walk(pages, (&[], &[0xff; 600]), direction, &mut visit);
        walked.map(|_| BTreeMap::from_iter(entries))
    };
    let (ascending, descending) = (walk(Direction::Ascending), walk(Direction::Descending));
    assert_eq!(ascending.as_ref().ok(), descending.as_ref().ok());
    ascending
}

/// Each page follows its length, and the first is the root. A tree that can be read must merge correctly.
fn whole_tree(mut bytes: &[u8]) -> Result<()> {
    let next_page = || {
        let len = usize::from(*bytes.split_off_first()?);
        bytes.split_off(..len).map(Bytes::copy_from_slice)
    };
    let pages = Pages(RefCell::new(std::iter::from_fn(next_page).collect()));
    let root = decode_root(&address(0))?;
    let (found, before) = (btree::get(&pages, root, b"h"), contents(&pages, root));
    let changes: [(&[u8], Option<&[u8]>); 2] = [(b"b", None), (b"c", Some(b"new"))];
    let merged = merge(&pages, &mut &pages, root, changes.into_iter());

    let mut expected = before?;
    assert_eq!(found.unwrap().as_deref(), expected.get(&b"h"[..]).map(Vec::as_slice));
    expected.remove(&b"b"[..]);
    expected.insert(b"c".into(), b"new".into());
    assert_eq!(contents(&pages, merged.unwrap()).unwrap(), expected);
    Ok(())
}

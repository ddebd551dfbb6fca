//! Reading a page from the first mirror whose copy matches the checksum in its pointer.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::{Damage, Hindrance, Reach};
use crate::error::{Error, Refusal, Result, Unreadable};
use crate::format::{FileName, FileNumber, PageRef};
use crate::member::{self, Access, Directory, Member};
use crate::pool::Pool;
use crate::store::catalog::{Catalog, Item};

pub fn read_page_copy(directory: &Directory, name: FileName, page: PageRef) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; page.len_bytes()];
    let read = |file: &dyn member::disk::File| member::read_fully(file, &mut bytes, page.offset.into());
    let result = directory.with_file(name, Access::Buffered, read);
    if result.is_err() || !page.matches(&bytes) {
        directory.close_reader(name);
    }
    result.map(|_| bytes)
}

pub struct PageReader {
    pool: Arc<Pool>,
    catalog: Arc<Catalog>,
    damage: Arc<Damage>,
}

impl PageReader {
    pub fn new(pool: &Arc<Pool>, catalog: &Arc<Catalog>, damage: &Arc<Damage>) -> Self {
        Self { pool: pool.clone(), catalog: catalog.clone(), damage: damage.clone() }
    }

    pub fn read(&self, page: PageRef) -> Result<Bytes> {
        self.read_from(self.sources(page.file), page)
    }

    /// Reads many pages, an equal run of them from each member at once.
    pub fn read_all(&self, pages: &[PageRef]) -> Result<Vec<Bytes>> {
        let read_run = |(turn, run): (usize, &[PageRef])| -> Result<Vec<Bytes>> {
            run.iter().map(|&page| self.read_from(self.sources_from(turn, page.file), page)).collect()
        };
        let online: Vec<_> = self
            .pool
            .members
            .all()
            .iter()
            .enumerate()
            .filter(|(_, member)| member.is_online())
            .map(|(turn, _)| turn)
            .collect();
        if !self.pool.options.background || online.is_empty() || pages.len() < online.len() {
            return pages.iter().map(|&page| self.read(page)).collect();
        }
        let runs = online.iter().copied().zip(pages.chunks(pages.len().div_ceil(online.len())));
        std::thread::scope(|scope| {
            let start = |run| std::thread::Builder::new().spawn_scoped(scope, move || read_run(run));
            let threads: io::Result<Vec<_>> = runs.map(start).collect();
            let threads = threads.map_err(|source| Refusal::Thread { name: "reader", source })?;
            let runs: Result<Vec<_>> =
                threads.into_iter().map(|thread| thread.join().expect("a panic aborts")).collect();
            Ok(runs?.concat())
        })
    }

    fn read_from(&self, members: Vec<Arc<Member>>, page: PageRef) -> Result<Bytes> {
        let found = self.catalog.read(|contents| contents.inventory.page_file(page.file));
        let fits = |len_bytes: u32| page.offset as usize + page.len_bytes() <= len_bytes as usize;
        let (file, _) = found
            .filter(|(file, _)| fits(file.len_bytes))
            .ok_or_else(|| Error::Corrupt(format!("a page lies outside page file {:x}", page.file.0)))?;
        let (item, name) = (Item::Pages(page.file), file.name(page.file));

        let (mut mismatched, mut denial) = (Vec::new(), None);
        for reach in Reach::WIDENING {
            for (at, member) in members.iter().enumerate().filter(|(_, member)| reach.includes(member)) {
                if mismatched.contains(&at) {
                    continue;
                }
                let stored_name = member.temporaries.stored_name(name);
                let mut bytes = vec![0; page.len_bytes()];
                let is_cached = member.directory().is_ok_and(|dir| {
                    dir.try_read(stored_name, &mut bytes, page.offset.into(), Duration::ZERO)
                });
                if is_cached && page.matches(&bytes) {
                    return Ok(bytes.into());
                }
                let reader = member.clone();
                let job =
                    (member.queue.clone(), move || read_page_copy(&*reader.directory()?, stored_name, page));
                match member::gather(vec![job], reach.patience(&self.pool, page.len_bytes())).pop().flatten()
                {
                    Some(Ok(bytes)) if page.matches(&bytes) => return Ok(bytes.into()),
                    Some(Ok(_)) => {
                        mismatched.push(at);
                        self.damage.report_bad_file(item, member, None);
                    }
                    Some(Err(error)) => {
                        denial = denial
                            .or(Hindrance::of(&error, member, name).filter(|_| member::is_denied(&error)));
                        self.damage.report_bad_file(item, member, Some(&error));
                    }
                    None => {}
                }
            }
        }
        Err(denial.map_or(Unreadable::Page(name).into(), Error::from))
    }

    /// The members and former members that have a page file, the best first.
    pub fn sources(&self, number: FileNumber) -> Vec<Arc<Member>> {
        // One file is read from one member, whose read-ahead then helps; different files spread the load.
        self.sources_from(number.0 as usize, number)
    }

    fn sources_from(&self, turn: usize, number: FileNumber) -> Vec<Arc<Member>> {
        self.catalog.read(|contents| {
            let Some((file, holding)) = contents.inventory.page_file(number) else { return Vec::new() };
            let mut members = self.pool.members.all();
            let first = turn % members.len();
            members.rotate_left(first);
            members.retain(|member| holding.held.contains(member.slot.index()));
            members.sort_by_key(|member| holding.damaged.contains(member.slot.index()));
            members.extend(self.pool.formers.holding(|_| Some(file.name(number))));
            members
        })
    }
}

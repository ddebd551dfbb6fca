//! Putting a page file together from the intact cells of as few copies as it takes.

use std::sync::Arc;

use hadafs::code::CELL_BYTES;

use super::deliver::Delivery;
use super::{Scope, Work};
use crate::error::Result;
use crate::format::{CHECK_BYTES, Checker, FileNumber};
use crate::member::{Access, Buffer};
use crate::pool::{Event, Pool};
use crate::store::catalog::{Catalog, Item};
use crate::store::read::{Damage, Hindrance, PageReader, Reach};

pub struct PageMerger<'a> {
    pub pool: &'a Pool,
    pub catalog: &'a Catalog,
    pub damage: &'a Damage,
    pub pages: &'a PageReader,
    pub scope: &'a Scope,
}

impl PageMerger<'_> {
    pub fn merge(&self, number: FileNumber, work: &mut Work) -> Result<Vec<Delivery>> {
        let item = Item::Pages(number);
        let find = || self.catalog.read(|contents| contents.inventory.page_file(number));
        let Some((file, holding)) = find() else { return Ok(Vec::new()) };
        let (name, checker) = (file.name(number), Checker::for_pages(self.pool.id(), file.epoch, number));
        let (cells_bytes, is_verify) = (file.cells() * CELL_BYTES, matches!(self.scope, Scope::Verify));
        let mut merged = Buffer::zeroed(file.file_bytes());
        let mut missing: Vec<usize> = (0..file.cells()).collect();
        let (mut has_any_answered, mut denial) = (false, None);
        let mut sources = self.pages.sources(number);
        sources.retain(|member| Reach::Any.includes(member));
        sources.sort_by_key(|member| !Reach::Prompt.includes(member));
        for member in sources {
            if missing.is_empty() && !(is_verify && member.is_online()) {
                continue;
            }
            let copy = match member.read_file(name, file.file_bytes()) {
                Ok(copy) => copy,
                Err(error) => {
                    match Hindrance::of(&error, &member, name) {
                        Some(Hindrance::Shortage) => return Err(Hindrance::Shortage.into()),
                        hindrance => denial = denial.or(hindrance),
                    }
                    self.damage.report_bad_file(item, &member, Some(&error));
                    continue;
                }
            };
            has_any_answered = true;
            (work.read_bytes, work.reads) = (work.read_bytes + copy.len() as u64, work.reads + 1);
            let (cells, checks) = copy.split_at_checked(cells_bytes).unwrap_or_default();
            let is_intact = |index: usize| {
                cells
                    .chunks(CELL_BYTES)
                    .nth(index)
                    .is_some_and(|cell| checker.verify(checks, index, cell).is_some())
            };
            if !(0..file.cells()).all(is_intact) {
                self.damage.report_bad_file(item, &member, None);
            }
            for index in missing.extract_if(.., |index| is_intact(*index)) {
                for (start, len) in
                    [(index * CELL_BYTES, CELL_BYTES), (cells_bytes + index * CHECK_BYTES, CHECK_BYTES)]
                {
                    merged[start..][..len].copy_from_slice(&copy[start..][..len]);
                }
            }
        }

        let is_whole = missing.is_empty();
        if let Some(denial) = denial.filter(|_| !is_whole) {
            return Err(denial.into());
        }
        let mut targets = self.scope.targets(self.pool, self.catalog, item);
        work.damaged_files += targets.len() as u64;
        if !is_whole && find().is_some() {
            let bytes = (missing.len() * CELL_BYTES) as u64;
            work.lost_bytes += bytes;
            if self.catalog.give_up_on(item) {
                self.pool.options.announce(Event::DataLost { bytes });
            }
            // A page can be intact where a cell around it is not, so no copy is overwritten.
            targets.retain(|member| self.scope.is_copy() || !holding.held.contains(member.slot.index()));
        }
        if !has_any_answered || targets.is_empty() {
            return Ok(Vec::new());
        }
        work.reed_solomon_bytes += file.file_bytes() as u64;
        let parts = Arc::new(vec![merged]);
        let delivery =
            |member| Delivery { member, name, parts: parts.clone(), access: Access::Buffered, is_whole };
        Ok(targets.into_iter().map(delivery).collect())
    }
}

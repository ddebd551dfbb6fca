//! Reading a page from the first mirror whose copy matches the checksum in its pointer.

use std::io;

use bytes::Bytes;

use super::Reach;
use crate::member::{self, Access, Directory, FileName};
use crate::store::catalog::Item;
use crate::store::format::Set;
use crate::store::{Error, PageRef, Result, Store};

fn read_copy(directory: &Directory, name: FileName, page: PageRef) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; page.len_bytes()];
    let read = |file: &dyn member::disk::File| member::read_fully(file, &mut bytes, page.offset.into());
    let result = directory.with_file(name, Access::Buffered, read);
    if result.is_err() || !page.matches(&bytes) {
        directory.close_reader(name);
    }
    result.map(|_| bytes)
}

impl Store {
    pub fn read_page(&self, page: PageRef) -> Result<Bytes> {
        let found = self.catalog.lock().page_file(page.file);
        let fits = |len_bytes: u32| page.offset as usize + page.len_bytes() <= len_bytes as usize;
        let (file, holding) = found
            .filter(|(file, _)| fits(file.len_bytes))
            .ok_or_else(|| Error::Corrupt(format!("a page lies outside page file {:x}", page.file.0)))?;
        let name = file.name(page.file);

        // One file is read from one member, whose read-ahead then helps; different files spread the load.
        let mut seats = self.all_seats();
        seats.rotate_left((page.file.0 % self.shape.members() as u64) as usize);
        seats.retain(|seat| holding.held.contains(seat.slot.index()));
        seats.sort_by_key(|seat| holding.damaged.contains(seat.slot.index()));
        let mut mismatched = Set::EMPTY;
        for reach in [Reach::Prompt, Reach::Online, Reach::Any] {
            for seat in seats.iter().filter(|seat| reach.includes(seat)) {
                if mismatched.contains(seat.slot.index()) {
                    continue;
                }
                let mut bytes = vec![0; page.len_bytes()];
                let is_cached =
                    seat.directory().is_ok_and(|dir| dir.try_read(name, &mut bytes, page.offset.into()));
                if is_cached && page.matches(&bytes) {
                    return Ok(bytes.into());
                }
                let reader = seat.clone();
                let job = (seat.lane.clone(), move || read_copy(&*reader.directory()?, name, page));
                match member::gather(vec![job], reach.patience(self, page.len_bytes())).pop().flatten() {
                    Some(Ok(bytes)) if page.matches(&bytes) => return Ok(bytes.into()),
                    Some(Ok(_)) => {
                        mismatched = mismatched.with(seat.slot.index());
                        self.report_bad_file(Item::Pages(page.file), seat, None);
                    }
                    Some(Err(error)) => self.report_bad_file(Item::Pages(page.file), seat, Some(&error)),
                    None => {}
                }
            }
        }
        Err(Error::Unreadable(format!("no member has an intact copy of a page of the index, in {name}")))
    }
}

//! Writing the page files of a checkpoint.

use hadafs::code::{CELL_BYTES, Cell, Escape};

use crate::error::Result;
use crate::format::{Checker, FileNumber, MAX_PAGE_FILE_BYTES, PageFile, PageRef};
use crate::pool::{Ack, Pool};
use crate::store::catalog::Catalog;
use crate::store::space::Ballast;

/// Packs pages into files, and mirrors each file as it fills.
pub(super) struct PageWriter<'a> {
    pool: &'a Pool,
    catalog: &'a Catalog,
    ballast: &'a Ballast,
    filling: Option<(FileNumber, Vec<u8>)>,
    begun: Vec<FileNumber>,
    written: Vec<(FileNumber, PageFile, Vec<Ack>)>,
}

impl<'a> PageWriter<'a> {
    pub fn new(pool: &'a Pool, catalog: &'a Catalog, ballast: &'a Ballast) -> Self {
        Self { pool, catalog, ballast, filling: None, begun: Vec::new(), written: Vec::new() }
    }

    pub fn begun(&self) -> &[FileNumber] {
        &self.begun
    }

    pub fn written(&self) -> &[(FileNumber, PageFile, Vec<Ack>)] {
        &self.written
    }

    pub fn write(&mut self, page: &[u8]) -> Result<PageRef> {
        assert!((1..=MAX_PAGE_FILE_BYTES).contains(&page.len()), "a page fits in a file");
        if self
            .filling
            .as_ref()
            .is_some_and(|(_, bytes)| bytes.len() + page.len() > self.ballast.page_file_limit_bytes())
        {
            self.flush()?;
        }
        let (number, bytes) = self.filling.get_or_insert_with(|| {
            let number = FileNumber(self.pool.take_number());
            self.catalog.begin_pages(number);
            self.begun.push(number);
            (number, Vec::new())
        });
        let reference = PageRef::new(*number, bytes.len(), page);
        bytes.extend_from_slice(page);
        Ok(reference)
    }

    pub fn flush(&mut self) -> Result<()> {
        let Some((number, mut bytes)) = self.filling.take() else { return Ok(()) };
        let file = PageFile {
            epoch: self.pool.epoch,
            len_bytes: bytes.len() as u32,
            live_bytes: bytes.len() as u32,
        };
        bytes.resize(file.file_bytes(), 0);
        let checker = Checker::for_pages(self.pool.id(), file.epoch, number);
        let (cells, checks) = bytes.split_at_mut(file.cells() * CELL_BYTES);
        for (index, bytes) in cells.chunks(CELL_BYTES).enumerate() {
            checker.record(checks, index, Cell { bytes, escape: Escape::NONE });
        }
        let quorum = &self.pool.quorum;
        let acks = quorum.adding_files(|| {
            quorum.write_everywhere(move |_, directory| directory.install_vital(file.name(number), &[&bytes]))
        })?;
        self.written.push((number, file, acks));
        Ok(())
    }

    /// Whether every file that was begun is written.
    pub fn is_complete(&self) -> bool {
        self.begun.len() == self.written.len()
    }
}

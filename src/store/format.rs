//! The bytes that the store keeps in its members, as `docs/format.md` states them. No I/O happens here.
//!
//! Every decoder takes untrusted bytes: it returns `None` for whatever is out of range.

mod check;
mod frame;
mod geometry;
mod history;
mod root;
mod segment;

pub use check::{CHECK_BYTES, Checker};
pub use frame::{Frame, JournalData, scan_journal};
pub use geometry::{CellId, Geometry, MAX_MEMBERS, MAX_SEGMENT_BYTES, Set};
pub use history::{History, Trail};
pub use root::{MAX_PAGE_FILE_BYTES, MAX_ROOT_BYTES, PageFile, PageRef, Root, ScrubRecord};
pub use segment::{Chunk, Layout, SegmentRecord, Span};

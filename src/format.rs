//! Every byte layout and file name that a member holds, as `docs/format.md` states them.
//!
//! Nothing here does I/O. Every decoder takes untrusted bytes, and refuses whatever is out of range.

mod bucket;
mod check;
mod frame;
pub mod fs;
mod geometry;
mod history;
pub mod index;
mod jobs;
mod label;
mod membership;
mod name;
mod records;
mod root;
mod segment;
mod set;
pub mod table;
mod v1;
pub mod wire;
mod witness;

pub use bucket::{BUCKETS_DIR, Bucket, is_listed, shard_finder};
pub use check::{CHECK_BYTES, Check, Checker};
pub use frame::{FRAME_ALIGN_BYTES, Frame, JournalData, scan_journal};
pub use geometry::{CellId, Geometry, MAX_SEGMENT_BYTES};
pub use history::{History, Trail};
pub use jobs::{MAX_NOTED_ITEMS, Position, SavedJobs, SavedReplace, SavedScrub};
pub use label::{FORMAT_VERSION, Incarnation, Label, MAX_LABEL_BYTES, NoLabel, Origin, PoolId, Slot};
pub use membership::{Goal, Membership, QuorumRule, Role, Standing};
pub use name::{Epoch, FileName, FileNumber, SegmentId, Sequence};
pub use records::{decode_records, encode_records};
pub use root::{
    ErrorCounts, MAX_PAGE_FILE_BYTES, MAX_ROOT_BYTES, MemberRecord, PageFile, PageRef, Root, ScrubRecord,
};
pub use segment::{Chunk, Homes, Layout, SegmentRecord, Span};
pub use set::{BySlot, MAX_MEMBERS, MAX_SHARDS, ShardSet, SlotSet};
pub use witness::{Witness, WitnessTable, is_whole_shard};

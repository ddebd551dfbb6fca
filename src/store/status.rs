//! The pool's state, as reported to people and programs. The field names are a promise to scripts.

mod reporter;

use std::fmt;

use serde::{Deserialize, Serialize};

use super::space::Space;
use crate::error::HoldUp;
use crate::format::{Role, ScrubRecord};
pub use reporter::Reporter;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum PoolState {
    /// Every member holds all that it should.
    Healthy,
    Degraded,
    Rebuilding,
    Failed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum MemberState {
    Healthy,
    /// Online, but it lacks files that are not being regenerated.
    Stale,
    Rebuilding,
    Slow,
    Unresponsive,
    Failing,
    Full,
    Missing,
    Unmounted,
    Foreign,
    /// hadafs may not read or write some of it.
    Denied,
    /// A blank directory that is too small, or cannot be written.
    Unfit,
}

impl fmt::Display for PoolState {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(&format!("{self:?}").to_lowercase())
    }
}

impl fmt::Display for MemberState {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(&format!("{self:?}").to_lowercase())
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    pub state: PoolState,
    /// Some member is still being looked at, so the next report may differ.
    #[serde(default)]
    pub polling: bool,
    pub pool: String,
    pub data_shards: usize,
    pub parity_shards: usize,
    /// During a reshape, the fewest that any data may have.
    #[serde(default)]
    pub least_parity_shards: Option<usize>,
    pub segment_bytes: u64,
    pub read_only: bool,
    /// Any this many further members can be lost.
    pub can_lose: usize,
    pub members: Vec<MemberStatus>,
    pub space: Space,
    pub segments: u64,
    /// Bytes that reads have had to decode since the pool was opened.
    pub decoded_bytes: u64,
    /// File bytes that are mirrored in the journal, and not coded yet.
    pub journal_only_bytes: u64,
    /// Older data that a full pool has had to move with members missing, since it was last healthy. It has as
    /// little redundancy as data that was written meanwhile.
    #[serde(default)]
    pub moved_while_degraded_bytes: u64,
    /// Buckets of the members online whose shards are believed to be there, and have not been seen yet.
    #[serde(default)]
    pub unchecked_buckets: u64,
    /// The running rebuild, or the last since the pool was opened.
    pub rebuild: Option<RebuildStatus>,
    /// The running scrub, or the last that finished.
    pub scrub: Option<ScrubStatus>,
    /// A `replace` that is copying.
    pub copy: Option<CopyStatus>,
    /// The shards that are moving between members, or the last that did since the pool was opened.
    #[serde(default)]
    pub rebalance: Option<MoveStatus>,
    /// The same for the data that a reshape writes again.
    #[serde(default)]
    pub reshape: Option<MoveStatus>,
    /// How much more space, in members no larger than the largest, would put the members' unusable space to use.
    #[serde(default)]
    pub lacking_bytes: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MemberStatus {
    pub path: Option<String>,
    pub state: MemberState,
    /// Why it is not healthy.
    pub detail: String,
    #[serde(default)]
    pub slot: u8,
    #[serde(default)]
    pub role: Role,
    /// The user has removed it, and it is not gone yet.
    #[serde(default)]
    pub leaving: bool,
    /// Its share of its filesystem, if it is online.
    #[serde(default)]
    pub size_bytes: Option<u64>,
    /// Of the shards and page files that belong on it.
    #[serde(default)]
    pub used_bytes: u64,
    /// The part of its size that too few other members match.
    #[serde(default)]
    pub unusable_bytes: u64,
    pub missing_bytes: u64,
    pub read_errors: u64,
    pub write_errors: u64,
    pub checksum_errors: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RebuildStatus {
    pub running: bool,
    pub rebuilt_bytes: u64,
    pub remaining_bytes: u64,
    pub read_bytes: u64,
    pub reed_solomon_bytes: u64,
    pub reads: u64,
    pub elapsed_seconds: f64,
    pub seconds_left: Option<f64>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ScrubStatus {
    pub running: bool,
    pub checked_bytes: u64,
    pub total_bytes: u64,
    pub damaged_files: u64,
    pub healed_files: u64,
    pub lost_bytes: u64,
    pub finished_unix_seconds: Option<u64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MoveStatus {
    pub running: bool,
    pub moved_bytes: u64,
    pub remaining_bytes: u64,
    pub read_bytes: u64,
    pub elapsed_seconds: f64,
    /// Why it cannot go on for now.
    pub held_up: Option<HoldUp>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct CopyStatus {
    pub copied_bytes: u64,
    pub total_bytes: u64,
}

impl From<ScrubRecord> for ScrubStatus {
    fn from(record: ScrubRecord) -> Self {
        Self {
            running: false,
            checked_bytes: record.checked_bytes,
            total_bytes: record.checked_bytes,
            damaged_files: record.damaged_files,
            healed_files: record.healed_files,
            lost_bytes: record.lost_bytes,
            finished_unix_seconds: Some(record.finished_unix_seconds),
        }
    }
}

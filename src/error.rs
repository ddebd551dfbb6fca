//! The errors of the pool, the store and the layers built on them, and the warnings from opening a pool.
//!
//! They state facts. What a person should do about them is worded in `cli`.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::{fmt, io};

use crate::format::{
    FORMAT_VERSION, FileName, MAX_MEMBERS, MAX_SEGMENT_BYTES, NoLabel, PoolId, SegmentId, Sequence,
};
use crate::member::{self, Foreign, Unfit};
use crate::text::{printable, size};

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The segment was freed after its address was looked up, so the address must be looked up again.
    #[error("the data was moved while it was being read")]
    Freed,
    #[error(transparent)]
    Unreadable(#[from] Unreadable),
    /// Bytes that pass their checksum but make no sense.
    #[error("the pool's records are inconsistent: {0}")]
    Corrupt(String),
    #[error("the members have no space left")]
    NoSpace,
    #[error("the pool is open read-only")]
    ReadOnly,
    #[error(transparent)]
    Failed(#[from] Failure),
    #[error("{} is in use by another hadafs process", printable(.path))]
    Busy { path: PathBuf, pool: PoolId },
    /// The newest state has lost data, and the members hold an older one that is whole. Nothing was written.
    #[error(
        "the pool's newest state is not whole: {lacking}. {} hold an older state that is, as after a restore from \
         a backup. Nothing was changed",
        paths(.holders)
    )]
    OlderStateIsWhole { lacking: Lacking, holders: Vec<PathBuf> },
    #[error(transparent)]
    Refused(#[from] Refusal),
    /// A change of members or of shape has begun, and cannot go on for now.
    #[error("the change is held up: {0}")]
    HeldUp(HoldUp),
    #[error("a later command took the change back")]
    TakenBack,
    #[error("{}: {source}", printable(.path))]
    Io { path: PathBuf, source: io::Error },
}

impl Error {
    /// The error for a failed call on a member.
    pub fn io(path: &Path, source: io::Error) -> Self {
        if member::is_full(&source) { Self::NoSpace } else { Self::Io { path: path.to_owned(), source } }
    }
}

/// More is damaged or missing than the parity covers.
#[derive(Debug, thiserror::Error)]
pub enum Unreadable {
    #[error(
        "bytes {offsets:?} of segment {:x} are missing or damaged on more than {parity_shards} members",
        .segment.0
    )]
    Bytes { segment: SegmentId, offsets: Range<usize>, parity_shards: usize },
    #[error("no member has an intact copy of a page of the index, in {0}")]
    Page(FileName),
    #[error("commit {0} is damaged or missing in every copy of the journal")]
    Commit(Sequence),
    #[error("there is no intact root in {}", paths(.0))]
    Root(Vec<PathBuf>),
}

/// The pool cannot work as things stand. No data need be lost.
#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("the pool has been unmounted")]
    Closed,
    #[error("no member of a pool is at {}", join(.0))]
    NoPool(Vec<Absence>),
    #[error(
        "only {present} of the pool's {members} members are present, and it needs {needed}. It lacks {}",
        join(.absent)
    )]
    TooFewToOpen {
        present: usize,
        members: usize,
        needed: usize,
        absent: Vec<Absence>,
        /// Enough directories are there, though some may lack the last changes.
        can_choose_newest: bool,
    },
    #[error("the pool needs {needed} working members of its {members}. It lacks {}", join(.absent))]
    TooFewOnline { members: usize, needed: usize, absent: Vec<Absence> },
    #[error(
        "another hadafs has mounted this pool ({} holds its {root}), so this one has stopped writing",
        printable(.path)
    )]
    SecondMount { path: PathBuf, root: FileName },
    #[error("the daemon is short of file descriptors or memory")]
    Shortage,
    #[error("a commit that holds no change is put off until more members are here")]
    WouldSplit,
    #[error("a checkpoint's pages could not be written")]
    PagesUnwritten,
    #[error("the kernel kept its pages: {0}")]
    PagesCached(io::Error),
}

/// What was asked for cannot be done, and nothing was changed.
#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    #[error("{} is named twice", printable(.0))]
    NamedTwice(PathBuf),
    #[error("{} lies inside {}", printable(.inner), printable(.outer))]
    Nested { inner: PathBuf, outer: PathBuf },
    #[error("{} is the same directory as {}", printable(.path), printable(.twin))]
    SameDirectory { path: PathBuf, twin: PathBuf },
    #[error("the mount point {} {} the member {}", printable(.mount_point), relation(.mount_point, .member), printable(.member))]
    MountPointOverlaps { mount_point: PathBuf, member: PathBuf },
    #[error("{} is a member of a pool already", printable(.0))]
    AlreadyMember(PathBuf),
    #[error("{} has been removed from this pool, and still has its old files", printable(.0))]
    WasRemoved(PathBuf),
    #[error("{} is not empty (it holds {entry})", printable(.path))]
    NotEmpty { path: PathBuf, entry: String },
    #[error("{directories} directories with {parity} parities make no pool: {source}")]
    Shape { directories: usize, parity: usize, source: hadafs::code::Error },
    #[error(transparent)]
    NoSuchCode(hadafs::code::Error),
    #[error("a pool has at most {MAX_MEMBERS} members, and that would make {0}")]
    TooManyMembers(usize),
    #[error(
        "{data_shards}+{parity_shards} needs {} members, and the pool would have {members} to write to",
        data_shards + parity_shards
    )]
    TooFewMembers { data_shards: usize, parity_shards: usize, members: usize },
    #[error("the pool would need {needed} of its members to be here and up to date, and {present} are")]
    MembersAway { present: usize, needed: usize },
    #[error("the pool would hold {}, and it needs {}", size(*.capacity_bytes), size(*.needed_bytes))]
    TooLittleRoom { capacity_bytes: u64, needed_bytes: u64 },
    #[error(
        "rewriting a segment takes {}, and the fullest members leave room for {}",
        size(*.needed_bytes),
        size(*.room_bytes)
    )]
    NoRoomToRewrite { room_bytes: u64, needed_bytes: u64 },
    #[error("the next part needs {} of free space, and the pool has {}", size(*.needed_bytes), size(*.room_bytes))]
    NoRoomToDefragment { room_bytes: u64, needed_bytes: u64 },
    #[error("no data is moved while members are away, or have yet to catch up")]
    UnsafeToMove,
    #[error(
        "the segment size of a {data_shards}+{parity_shards} pool must be from {least_bytes} bytes to {} MiB",
        MAX_SEGMENT_BYTES >> 20
    )]
    SegmentSize { data_shards: usize, parity_shards: usize, least_bytes: u64 },
    #[error("{}: {why}", printable(.path))]
    NewerFormat { path: PathBuf, why: NoLabel },
    #[error("{} and {} belong to different pools", printable(.0), printable(.1))]
    DifferentPools(PathBuf, PathBuf),
    #[error("{} cannot have been written by this pool", printable(.0))]
    StrayFile(PathBuf),
    #[error(
        "the pool was split, and its parts were written apart: {} on one side, {} on the other. They cannot be merged",
        paths(.0),
        paths(.1)
    )]
    Split(Vec<PathBuf>, Vec<PathBuf>),
    #[error("{} holds commits that the other members' history lacks", printable(.0))]
    Diverged(PathBuf),
    #[error("these members hold no older state with anything that the newest lacks")]
    NoOlderState,
    #[error("the older state is not whole on members that have gone no further, so it can only be read")]
    OlderStateIsPartial,
    #[error("a scrub is already running")]
    ScrubIsRunning,
    #[error("another member is being replaced")]
    ReplaceIsRunning,
    #[error("{} is not a member; they are {}", printable(.path), paths(.members))]
    NotMember { path: PathBuf, members: Vec<PathBuf> },
    #[error("{} is {why}", printable(.path))]
    Occupied { path: PathBuf, why: String },
    #[error("{} cannot be used: {why}", printable(.path))]
    Unfit { path: PathBuf, why: Unfit },
    #[error("{} could not be copied in full, and the other members lack some of its data", printable(.0))]
    HoldsLastCopy(PathBuf),
    #[error("the directory that was being filled is no longer there")]
    SuccessorIsGone,
    #[error("{} has become a new member meanwhile", printable(.0))]
    MemberWasExchanged(PathBuf),
    #[error("cannot start the {name} thread: {source}")]
    Thread { name: &'static str, source: io::Error },
}

/// Why a change of members or of shape cannot go on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum HoldUp {
    #[error("too few members are here and up to date")]
    MembersAway,
    #[error("the members that could take the data have no room")]
    NoRoom,
    #[error("some of the data cannot be read")]
    Unreadable,
}

/// What the newest state lacks.
#[derive(Clone, Copy, Debug, thiserror::Error)]
pub enum Lacking {
    #[error("some of its data has too few shards on the members that are here")]
    Shards,
    #[error("its index or its journal is incomplete")]
    Records,
}

/// A path that has no usable member, and why.
#[derive(Debug)]
pub struct Absence {
    pub path: PathBuf,
    pub why: String,
}

impl fmt::Display for Absence {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{} ({})", printable(&self.path), self.why)
    }
}

/// Something that opening a pool found, and went on with.
#[derive(Debug, thiserror::Error)]
pub enum Warning {
    #[error("{} is named twice", printable(.0))]
    NamedTwice(PathBuf),
    #[error("{} is left untouched, because {why}", printable(.path))]
    LeftUntouched { path: PathBuf, why: Foreign },
    #[error("the newest state is whole, so there is no need to go back")]
    NewestStateIsWhole,
    #[error("the members keep an older state that is whole, and has data that this one lacks")]
    OlderStateIsKept,
    #[error("the pool is now in format version {FORMAT_VERSION}, which earlier releases of hadafs refuse")]
    Converted,
    /// A salvage went on despite this error.
    #[error("the newest changes may be missing: {0}")]
    Salvaged(Error),
}

fn relation(mount_point: &Path, member: &Path) -> &'static str {
    match member.strip_prefix(mount_point) {
        Ok(rest) if rest.as_os_str().is_empty() => "is",
        Ok(_) => "holds",
        Err(_) => "lies inside",
    }
}

fn paths(paths: &[PathBuf]) -> String {
    paths.iter().map(printable).collect::<Vec<_>>().join(", ")
}

fn join(absences: &[Absence]) -> String {
    absences.iter().map(Absence::to_string).collect::<Vec<_>>().join(", ")
}

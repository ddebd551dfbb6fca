//! How a pool is opened, and what it tells its owner while it runs.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use crate::member::IoQueue;
use crate::text::printable;

#[derive(Clone)]
pub struct Options {
    /// Write nothing to any member.
    pub read_only: bool,
    /// With `read_only`: open even with too few members or a broken journal, perhaps in an older state.
    pub salvage: bool,
    /// Which state to open when the newest is not whole. Without a choice, a writing mount is then refused if
    /// an older one is.
    pub state: Option<StateChoice>,
    /// Without it there are no threads: all I/O runs on the caller, who drives `Store::maintain`.
    pub background: bool,
    pub rebuild_auto: bool,
    /// How long a lost member's path must stay unchanged before it is written again.
    pub rebuild_delay: Duration,
    /// How long a member may stay away before its shards are regenerated on the others, if there are enough.
    pub spare_delay: Duration,
    /// The most that rebuilds, moves and a reshape together read in a second.
    pub rebuild_rate_bytes: Option<u64>,
    pub timeout: Duration,
    /// Half is for reading ahead, and half for the index.
    pub cache_bytes: usize,
    /// How many shards go in one bucket. Only tests change it.
    pub bucket_shards: usize,
    /// Opening is refused if this holds a member or lies inside one.
    pub mount_point: Option<PathBuf>,
    /// Must not block.
    pub on_event: Option<Arc<dyn Fn(Event) + Send + Sync>>,
    #[cfg(test)]
    pub omitted: Option<Safeguard>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StateChoice {
    Newest,
    Older,
}

/// The measures that keep a failure from getting worse. Tests take out each, to show that they notice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Safeguard {
    MoveOnlyToEveryMember,
    SpareShards,
    KeepOlderState,
    FillBeforeSwitch,
    TakeBackOriginal,
    CommitMoveFirst,
    /// Without it, segments are sealed as format version 1 did.
    Witnesses,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            read_only: false,
            salvage: false,
            state: None,
            background: true,
            rebuild_auto: true,
            rebuild_delay: Duration::from_secs(5),
            spare_delay: Duration::from_secs(15 * 60),
            rebuild_rate_bytes: None,
            timeout: Duration::from_secs(30),
            cache_bytes: 192 << 20,
            bucket_shards: 2048,
            mount_point: None,
            on_event: None,
            #[cfg(test)]
            omitted: None,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    MemberLost { path: PathBuf, reason: String },
    MemberReturned { path: PathBuf },
    RebuildFinished { rebuilt_bytes: u64, read_bytes: u64 },
    DamageFound { path: PathBuf, detail: String },
    DataLost { bytes: u64 },
}

impl fmt::Display for Event {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::MemberLost { path, reason } => {
                write!(formatter, "lost member {}: {reason}", printable(path))
            }
            Self::MemberReturned { path } => write!(formatter, "member {} is back", printable(path)),
            Self::RebuildFinished { rebuilt_bytes, read_bytes } => {
                write!(formatter, "rebuilt {rebuilt_bytes} bytes, reading {read_bytes}")
            }
            Self::DamageFound { path, detail } => {
                write!(formatter, "damage in {}: {detail}", printable(path))
            }
            Self::DataLost { bytes } => {
                write!(formatter, "{bytes} bytes are beyond repair")
            }
        }
    }
}

impl Options {
    #[cfg(test)]
    pub fn keeps(&self, safeguard: Safeguard) -> bool {
        self.omitted != Some(safeguard)
    }

    #[cfg(not(test))]
    pub fn keeps(&self, _: Safeguard) -> bool {
        true
    }

    pub(super) fn new_queue(&self) -> Arc<IoQueue> {
        IoQueue::new(self.background, self.timeout)
    }

    pub fn announce(&self, event: Event) {
        if let Some(listener) = &self.on_event {
            listener(event);
        }
    }
}

//! The names of the files in a member.
//!
//! A name that carries an epoch is only ever rewritten by a repair of the same file, so a write that lands late
//! harms nothing. Whatever does not parse here is somebody else's and is never touched.

use std::fmt;

use super::Bucket;

/// One writing mount. The counter orders epochs; the random id tells apart two that share a counter.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Epoch {
    pub counter: u32,
    pub id: u64,
}

impl Epoch {
    /// Numbers begin with their epoch's counter, so none is used twice, even after a crash.
    pub fn first_number(self) -> u64 {
        u64::from(self.counter) << 32
    }
}

/// The counter of the epoch that opened the segment in the high half, a serial number in the low half.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct SegmentId(pub u64);

/// Numbers a journal or page file, in the same way as a [`SegmentId`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct FileNumber(pub u64);

/// A journal frame's place in the pool's whole history, from 1.
pub type Sequence = u64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum FileName {
    Label,
    /// A piece of the space held back so that deletions can be recorded on a full filesystem.
    Ballast(u64),
    /// Reserves an epoch's counter until the epoch has a root.
    Claim(Epoch),
    Root {
        epoch: Epoch,
        generation: u64,
    },
    Journal {
        epoch: Epoch,
        first: Sequence,
        number: FileNumber,
    },
    Pages {
        epoch: Epoch,
        number: FileNumber,
    },
    Shard {
        epoch: Epoch,
        segment: SegmentId,
        shard: u8,
    },
    /// A directory of shards. A listing has it in their place.
    Bucket(Bucket),
    /// A file on its way to one of the other names. If that is a shard's, it may say of which segment.
    Temporary(u64, Option<SegmentId>),
}

impl FileName {
    /// Parses the name of a file, and so never gives a bucket.
    pub fn parse(text: &str) -> Option<Self> {
        let mut parts = text.split('-');
        let kind = parts.next()?;
        let numbers: Vec<u64> =
            parts.map(|part| u64::from_str_radix(part, 16).ok()).collect::<Option<_>>()?;
        let epoch = || Some(Epoch { counter: (*numbers.first()?).try_into().ok()?, id: *numbers.get(1)? });
        let name = match (kind, numbers.as_slice()) {
            ("label", []) => Self::Label,
            ("ballast", []) => Self::Ballast(0),
            ("ballast", &[piece]) => Self::Ballast(piece),
            ("epoch", [_, _]) => Self::Claim(epoch()?),
            ("root", &[_, _, generation]) => Self::Root { epoch: epoch()?, generation },
            ("journal", &[_, _, first, number]) => {
                Self::Journal { epoch: epoch()?, first, number: FileNumber(number) }
            }
            ("pages", &[_, _, number]) => Self::Pages { epoch: epoch()?, number: FileNumber(number) },
            ("shard", &[_, _, segment, shard]) => {
                Self::Shard { epoch: epoch()?, segment: SegmentId(segment), shard: shard.try_into().ok()? }
            }
            ("tmp", &[nonce]) => Self::Temporary(nonce, None),
            ("tmp", &[nonce, segment]) => Self::Temporary(nonce, Some(SegmentId(segment))),
            _ => return None,
        };
        // Only our own spelling is ours.
        (name.to_string() == text).then_some(name)
    }

    pub fn epoch(&self) -> Option<Epoch> {
        match *self {
            Self::Label | Self::Ballast(_) | Self::Bucket(_) | Self::Temporary(..) => None,
            Self::Claim(epoch)
            | Self::Root { epoch, .. }
            | Self::Journal { epoch, .. }
            | Self::Pages { epoch, .. }
            | Self::Shard { epoch, .. } => Some(epoch),
        }
    }

    /// The segment, if this is a shard.
    pub fn segment(&self) -> Option<SegmentId> {
        if let Self::Shard { segment, .. } = *self { Some(segment) } else { None }
    }

    /// The same, if a bucket may hold the shard. A segment that was sealed after a crash stays out, since a member
    /// that was away then may already have a bucket for its id.
    pub fn fileable_segment(&self) -> Option<SegmentId> {
        self.segment().filter(|id| self.epoch().is_some_and(|epoch| id.0 >> 32 == u64::from(epoch.counter)))
    }
}

impl fmt::Display for Epoch {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:x}-{:016x}", self.counter, self.id)
    }
}

impl fmt::Display for FileName {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Label => write!(formatter, "label"),
            Self::Ballast(0) => write!(formatter, "ballast"),
            Self::Ballast(piece) => write!(formatter, "ballast-{piece:x}"),
            Self::Claim(epoch) => write!(formatter, "epoch-{epoch}"),
            Self::Root { epoch, generation } => write!(formatter, "root-{epoch}-{generation:x}"),
            Self::Journal { epoch, first, number } => {
                write!(formatter, "journal-{epoch}-{first:x}-{:x}", number.0)
            }
            Self::Pages { epoch, number } => write!(formatter, "pages-{epoch}-{:x}", number.0),
            Self::Shard { epoch, segment, shard } => {
                write!(formatter, "shard-{epoch}-{:x}-{shard:x}", segment.0)
            }
            Self::Bucket(bucket) => bucket.fmt(formatter),
            Self::Temporary(nonce, None) => write!(formatter, "tmp-{nonce:016x}"),
            Self::Temporary(nonce, Some(segment)) => write!(formatter, "tmp-{nonce:016x}-{:x}", segment.0),
        }
    }
}

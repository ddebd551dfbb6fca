//! The label: the one file that says which pool a directory belongs to, and which member it is.
//!
//! The envelope and the version field keep their places in every format version, so that any release can
//! tell a newer pool from a damaged one.

use std::fmt;

use bytes::BufMut;

use super::wire::{self, Reader};
use super::{Geometry, MAX_MEMBERS};

const MAGIC: &[u8; 8] = b"hadafs:L";
/// What is written. Every earlier version is read.
pub const FORMAT_VERSION: u32 = 2;
/// Features that a reader must understand. None is defined yet.
const KNOWN_FEATURES: u64 = 0;
pub const MAX_LABEL_BYTES: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct PoolId(pub u128);

impl fmt::Display for PoolId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:032x}", self.0)
    }
}

/// A member's number in its pool, from 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Slot(pub u8);

impl Slot {
    pub fn index(self) -> usize {
        self.0.into()
    }
}

/// Tells apart the directories that have filled one slot. A later one has a greater number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Incarnation(pub u64);

/// What all labels of a pool have in common. It never changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Origin {
    pub pool: PoolId,
    /// Of a full segment, when the pool was created. The root has the present one.
    pub full: Geometry,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Label {
    pub origin: Origin,
    pub slot: Slot,
    pub incarnation: Incarnation,
}

/// Why a directory has no usable label.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum NoLabel {
    #[error("it has no label")]
    Missing,
    #[error("its label is damaged")]
    Damaged,
    #[error(
        "it was written by a newer hadafs (format version {version}, features {features:#x}; this program \
         reads up to version {FORMAT_VERSION})"
    )]
    Newer { version: u32, features: u64 },
}

impl Label {
    pub fn encode(&self) -> Vec<u8> {
        self.encode_as(FORMAT_VERSION, KNOWN_FEATURES)
    }

    pub fn encode_as(&self, version: u32, features: u64) -> Vec<u8> {
        wire::wrap(MAGIC, |out| {
            out.put_u32_le(version);
            out.put_u64_le(features);
            out.put_u128_le(self.origin.pool.0);
            out.put_u8(self.origin.full.data_shards as u8);
            out.put_u8(self.origin.full.parity_shards as u8);
            out.put_u64_le(self.origin.full.capacity_bytes() as u64);
            out.put_u8(self.slot.0);
            out.put_u64_le(self.incarnation.0);
        })
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, NoLabel> {
        let mut reader = Reader::new(wire::unwrap(MAGIC, bytes).ok_or(NoLabel::Damaged)?);
        let (version, features) = reader.u32().zip(reader.u64()).ok_or(NoLabel::Damaged)?;
        if version > FORMAT_VERSION || features & !KNOWN_FEATURES != 0 {
            return Err(NoLabel::Newer { version, features });
        }
        Self::decode_fields(&mut reader).filter(|_| version > 0).ok_or(NoLabel::Damaged)
    }

    /// Whether these bytes are a label that an earlier release would accept.
    pub fn is_outdated(bytes: &[u8]) -> bool {
        Self::decode(bytes).is_ok_and(|label| !bytes.starts_with(&label.encode()))
    }

    fn decode_fields(reader: &mut Reader<'_>) -> Option<Self> {
        let origin = Origin {
            pool: PoolId(reader.u128()?),
            full: Geometry::full(reader.u8()?.into(), reader.u8()?.into(), reader.u64()?)?,
        };
        let label = Self { origin, slot: Slot(reader.u8()?), incarnation: Incarnation(reader.u64()?) };
        (label.slot.index() < MAX_MEMBERS && reader.is_empty()).then_some(label)
    }
}

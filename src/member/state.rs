//! The state of a member, and the one function that changes it. Nothing here does I/O.
//!
//! `docs/failures.md` describes the same states for users.

use std::io;

use super::{Interference, is_denied};
use crate::format::{FileName, MemberRecord, NoLabel};
use crate::text::{printable, size};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum State {
    /// Read and written. It may still lack files.
    Online {
        /// Its filesystem has refused a write for lack of space.
        is_full: bool,
        /// A file that this process was not allowed to read.
        forbidden: Option<FileName>,
    },
    /// It gives no answer, or much slower ones than its peers. Read only as a last resort.
    Unresponsive,
    /// It returned this error. Still read if it is open.
    Failing(String),
    /// It does not let this process in, and gave this error. Its files may well be intact.
    Denied(String),
    /// Its files are vanishing, or its label is damaged. Still read, and taken back once that stops.
    Disturbed(Interference),
    /// Its path has nothing, or only remains of its files.
    Missing,
    /// The blank directory at its path cannot take its place.
    Unfit(Unfit),
    /// The filesystem that held it is no longer mounted.
    Unmounted,
    /// Something else is at its path, and is left untouched.
    Foreign(Foreign),
    /// Another directory has its slot now. It may still be read, and is never written.
    Former,
}

/// Something that happened to a member, or was seen of it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Observation {
    /// An examination of its path gave this result. It is the only way back online.
    Examined(State),
    /// A write failed, in a way that suggests this state.
    WriteFailed(State),
    OutOfRoom,
    RoomFound,
    ReadDenied(FileName),
    ReadAllowed,
    /// Callers have waited for it as long as they will.
    TimedOut,
    Replaced,
}

impl State {
    pub const ONLINE: Self = Self::Online { is_full: false, forbidden: None };

    #[must_use]
    pub fn after(self, observation: Observation) -> Self {
        use Observation::*;
        match (self, observation) {
            (Self::Former, _) | (_, Replaced) => Self::Former,
            (_, Examined(found)) => found,
            (_, TimedOut) => Self::Unresponsive,
            (Self::Online { .. }, WriteFailed(cause)) => cause,
            (Self::Online { forbidden, .. }, OutOfRoom) => Self::Online { is_full: true, forbidden },
            (Self::Online { forbidden, .. }, RoomFound) => Self::Online { is_full: false, forbidden },
            (Self::Online { is_full, .. }, ReadDenied(name)) => {
                Self::Online { is_full, forbidden: Some(name) }
            }
            (Self::Online { is_full, .. }, ReadAllowed) => Self::Online { is_full, forbidden: None },
            // A member that is offline keeps the first cause until its path is examined.
            (offline, WriteFailed(_) | OutOfRoom | RoomFound | ReadDenied(_) | ReadAllowed) => offline,
        }
    }

    /// The state that an error from a member suggests.
    pub fn of_error(error: &io::Error) -> Self {
        match Interference::of(error) {
            Some(cause) => Self::Disturbed(cause),
            None if is_denied(error) => Self::Denied(error.to_string()),
            None => Self::Failing(error.to_string()),
        }
    }

    pub fn is_online(&self) -> bool {
        matches!(self, Self::Online { .. })
    }

    /// Whether its last calls failed, so that it must show that it works before it is taken back.
    pub fn is_suspect(&self) -> bool {
        matches!(self, Self::Failing(_) | Self::Denied(_) | Self::Unresponsive)
    }

    /// Why the member is not online. Empty if it is.
    pub fn describe(&self, record: &MemberRecord) -> String {
        match self {
            Self::Online { .. } => String::new(),
            Self::Unresponsive => "it does not answer, or answers far more slowly than the others".into(),
            Self::Failing(error) => format!("it is failing: {error}"),
            Self::Denied(error) => format!("hadafs has no permission to use it: {error}"),
            Self::Unfit(why) => format!("the blank directory there is not used, because {why}"),
            Self::Disturbed(interference) => interference.to_string(),
            Self::Missing if record.path.is_none() => {
                "its path is unknown, because the pool was moved and it was not named".into()
            }
            Self::Missing => "its directory is gone or empty".into(),
            Self::Unmounted => {
                format!(
                    "nothing is mounted on {}, so nothing is written there",
                    printable(&record.mount_point)
                )
            }
            Self::Foreign(why) => format!("left untouched, because {why}"),
            Self::Former => Foreign::Replaced.to_string(),
        }
    }
}

/// Why a blank directory cannot become a member.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unfit {
    #[error("it has room for {}, and a member needs {}", size(*.room_bytes), size(*.needed_bytes))]
    TooSmall { room_bytes: u64, needed_bytes: u64 },
    #[error("it has room for only {}, which would leave the pool full", size(*.room_bytes))]
    WouldFillPool { room_bytes: u64 },
    #[error("it cannot be written: {0}")]
    Unwritable(String),
}

/// Why a directory is not taken for a member.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Foreign {
    #[error("{0}")]
    NewerFormat(NoLabel),
    #[error("it holds other files, such as {0}")]
    OtherFiles(String),
    #[error("it holds another pool's files")]
    OtherPoolsFiles,
    #[error("it holds a label that is not ours")]
    OtherLabel,
    #[error("it belongs to another pool")]
    OtherPool,
    #[error("it holds another member of this pool, which a new mount would find there")]
    OtherSlot,
    #[error("it was labelled by another mount")]
    OtherMount,
    #[error("it was written apart from the others, and may hold the only copy of that")]
    Diverged,
    #[error("it holds the newer state")]
    NewerState,
    #[error("it has been replaced")]
    Replaced,
    #[error("it has been removed from the pool")]
    Removed,
    #[error("it is a second copy of a member")]
    SecondCopy,
    #[error("it is not where the pool has a member, and {0}")]
    Elsewhere(NoLabel),
    #[error("it cannot be read: {0}")]
    Unreadable(String),
}

#[cfg(test)]
mod tests {
    use super::Observation::*;
    use super::*;

    fn offline_states() -> [State; 8] {
        [
            State::Unresponsive,
            State::Failing("EIO".into()),
            State::Denied("EACCES".into()),
            State::Disturbed(Interference::Gone),
            State::Missing,
            State::Unfit(Unfit::WouldFillPool { room_bytes: 1 }),
            State::Unmounted,
            State::Foreign(Foreign::OtherPool),
        ]
    }

    fn routine_observations() -> [Observation; 5] {
        [WriteFailed(State::Missing), OutOfRoom, RoomFound, ReadDenied(FileName::Label), ReadAllowed]
    }

    #[test]
    fn only_an_examination_brings_a_member_back() {
        for state in offline_states() {
            for observation in routine_observations() {
                assert_eq!(state.clone().after(observation), state);
            }
            assert_eq!(state.after(Examined(State::ONLINE)), State::ONLINE);
        }
    }

    #[test]
    fn a_full_disk_and_a_forbidden_file_come_and_go_independently() {
        let both = State::ONLINE.after(OutOfRoom).after(ReadDenied(FileName::Label));
        assert_eq!(both, State::Online { is_full: true, forbidden: Some(FileName::Label) });
        assert_eq!(both.clone().after(ReadAllowed), State::ONLINE.after(OutOfRoom));
        assert_eq!(both.after(RoomFound).after(ReadAllowed), State::ONLINE);
    }

    #[test]
    fn a_former_member_never_comes_back() {
        for observation in routine_observations().into_iter().chain([Examined(State::ONLINE), TimedOut]) {
            assert_eq!(State::ONLINE.after(Replaced).after(observation), State::Former);
        }
    }
}

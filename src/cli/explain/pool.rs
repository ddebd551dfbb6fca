//! The advice that goes with each error and warning of a pool.
//!
//! None of it may lead a person to delete or empty something that could be the last copy.

use crate::error::{Error, Failure, HoldUp, Refusal, Unreadable, Warning};

pub fn store_error(error: &Error) -> String {
    let advice = match error {
        Error::NoSpace => Some("Make room on their filesystems, or in the mounted pool."),
        Error::Busy { .. } => Some("Unmount the pool there first."),
        Error::OlderStateIsWhole { .. } => Some(
            "Bring back the members that are away, or choose: mount with `-o state=older` to go back to the older \
             state, or with `-o state=newest` to go on with what is left of the newest. Add `ro` to look first.",
        ),
        Error::Unreadable(unreadable) => for_unreadable(unreadable),
        Error::Failed(failure) => for_failure(failure),
        Error::Refused(refusal) => for_refusal(refusal),
        Error::HeldUp(hold_up) => Some(for_hold_up(*hold_up)),
        Error::TakenBack => Some("`hadafs status` shows the pool as it is."),
        Error::Freed | Error::Corrupt(_) | Error::ReadOnly | Error::Io { .. } => None,
    };
    advice.map_or_else(|| error.to_string(), |advice| format!("{error}. {advice}"))
}

pub fn warning(warning: &Warning) -> String {
    match warning {
        Warning::OlderStateIsKept => format!(
            "{warning}: `hadafs extract --state older` copies it out. It goes once nothing here is unreadable"
        ),
        Warning::Salvaged(error) => format!("the newest changes may be missing: {}", store_error(error)),
        Warning::NamedTwice(_)
        | Warning::LeftUntouched { .. }
        | Warning::NewestStateIsWhole
        | Warning::Converted => warning.to_string(),
    }
}

pub fn for_hold_up(hold_up: HoldUp) -> &'static str {
    match hold_up {
        HoldUp::MembersAway => "It goes on by itself once they are back, or have been replaced.",
        HoldUp::NoRoom => "It goes on by itself once you delete some files, or add a member.",
        HoldUp::Unreadable => {
            "It goes on by itself once the members that hold it are back, or the unreadable files are deleted."
        }
    }
}

fn for_unreadable(unreadable: &Unreadable) -> Option<&'static str> {
    Some(match unreadable {
        Unreadable::Commit(_) => {
            "Bring back the missing members, or copy out the files as they were before it with `hadafs extract`."
        }
        Unreadable::Root(_) => "Name the pool's other members too.",
        Unreadable::Bytes { .. } | Unreadable::Page(_) => return None,
    })
}

fn for_failure(failure: &Failure) -> Option<&'static str> {
    Some(match failure {
        Failure::NoPool(_) => "Name one that is there, or make a pool with `hadafs create`.",
        Failure::TooFewToOpen { can_choose_newest: true, .. } => {
            "Bring back some of those. If they are gone for good, `-o state=newest` mounts what is here, which may \
             lack the last changes."
        }
        Failure::TooFewToOpen { .. } => {
            "Bring back some of those. If members were added meanwhile, name one too."
        }
        Failure::TooFewOnline { .. } => "Bring back some of those.",
        Failure::SecondMount { .. } => "Unmount both, and mount only one.",
        Failure::Shortage => "Raise its limits.",
        Failure::Closed | Failure::WouldSplit | Failure::PagesUnwritten | Failure::PagesCached(_) => {
            return None;
        }
    })
}

fn for_refusal(refusal: &Refusal) -> Option<&'static str> {
    use Refusal::*;
    Some(match refusal {
        NamedTwice(_) | Nested { .. } | SameDirectory { .. } => "Each member needs a directory of its own.",
        MountPointOverlaps { .. } => "Keep the two apart.",
        AlreadyMember(_) | NotEmpty { .. } | Occupied { .. } => "Name another directory.",
        WasRemoved(_) => "If a scrub finds no file unreadable, you can empty it and add it anew.",
        NewerFormat { .. } => "Upgrade hadafs.",
        DifferentPools(..) => "Name the members of only one.",
        StrayFile(_) => "Move it away.",
        Split(..) => {
            "Move one side's directories elsewhere and mount the other side, which regenerates them; `hadafs extract` \
             copies files out of the side that you moved."
        }
        Diverged(_) => "Mount it apart from them.",
        OlderStateIsPartial => "Add `ro`, or copy it out with `hadafs extract --state older`.",
        ScrubIsRunning => "`hadafs status` shows its progress.",
        ReplaceIsRunning => "Wait for that to finish.",
        HoldsLastCopy(_) => "Try again when it answers, or detach its disk to go on without it.",
        TooFewMembers { .. } => "Add members, or choose a shape with fewer shards.",
        MembersAway { .. } => {
            "First bring back the others, or give each a new directory with `hadafs replace`."
        }
        TooLittleRoom { .. } | NoRoomToRewrite { .. } | NoRoomToDefragment { .. } => {
            "Delete some files, or add a member, first."
        }
        UnsafeToMove => "Try again once `hadafs status` says that the pool is healthy.",
        Shape { .. }
        | NoSuchCode(_)
        | TooManyMembers(_)
        | SegmentSize { .. }
        | NoOlderState
        | NotMember { .. }
        | Unfit { .. }
        | SuccessorIsGone
        | MemberWasExchanged(_)
        | Thread { .. } => return None,
    })
}

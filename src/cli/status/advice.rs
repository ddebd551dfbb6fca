//! What an administrator should do about a status.

use super::text::member_name;
use crate::cli::explain;
use crate::cli::output::shell_word;
use crate::control::Report;
use crate::format::Role;
use crate::store::{MemberState, MemberStatus, PoolState, Status, UNKNOWN_PATH};

fn is_present(member: &MemberStatus) -> bool {
    use MemberState::{Denied, Full, Healthy, Rebuilding, Stale};
    matches!(member.state, Healthy | Stale | Rebuilding | Full | Denied)
}

/// Whether no more members are away than may be. With more, a pool is still only degraded if they may just be slow.
pub fn has_enough_members(status: &Status) -> bool {
    let is_needed = |member: &&MemberStatus| member.role != Role::Out;
    status.members.iter().filter(is_needed).filter(|member| !is_present(member)).count()
        <= status.least_parity_shards.unwrap_or(status.parity_shards)
}

pub fn steps(report: &Report) -> Vec<String> {
    let status = &report.status;
    let mut steps = Vec::new();
    if status.state == PoolState::Failed {
        steps.push(if has_enough_members(status) {
            "Enough members are here. A warning above, or the daemon's log, says what else is wrong.".into()
        } else {
            "Bring back the members that are away, and empty none. If they have moved, name them all.".into()
        });
        let denied = status.members.iter().filter(|member| member.state == MemberState::Denied);
        steps.extend(denied.filter_map(|member| for_member(member, "MOUNTPOINT")));
        steps.push("As a last resort, save what is left with: hadafs extract --to DEST DIR...".into());
        return steps;
    }
    let any_is = |state| status.members.iter().any(|member| member.state == state);
    let has_losses = !report.unreadable_files.is_empty() || report.unreadable_files_incomplete;
    if has_losses {
        steps.push(
            "First bring back every disk that has been a member, even an outdated or replaced one, and name it when \
             you mount: it may hold what is lost."
                .into(),
        );
    }
    if !report.unreadable_files.is_empty() {
        steps.push("Then restore from a backup the files that are still unreadable.".into());
    }
    if report.unreadable_files_incomplete {
        steps.push(
            "Ask again in a moment. If the index is damaged, unmount and save the rest with: hadafs extract --to DEST DIR..."
                .into(),
        );
    }
    let mount_point = report.mount_point.as_deref().map_or("MOUNTPOINT".into(), shell_word);
    if status.state != PoolState::Healthy && (report.pid.is_none() || status.read_only) {
        steps.push("Mount the pool for writing: nothing is repaired until then.".into());
    } else if status.state == PoolState::Rebuilding {
        steps.push("Let the rebuild finish. The pool can be used meanwhile.".into());
    } else if any_is(MemberState::Stale) && !has_losses {
        steps.push(format!("Stale members catch up by themselves, unless rebuild=manual. To start now: hadafs rebuild {mount_point}"));
    }
    for (work, moves) in [("move", &status.rebalance), ("reshape", &status.reshape)] {
        let hold_up = moves.as_ref().and_then(|moves| moves.held_up);
        steps.extend(
            hold_up.map(|why| format!("The {work} is held up: {why}. {}", explain::for_hold_up(why))),
        );
    }
    steps.extend(status.members.iter().filter_map(|member| for_member(member, &mount_point)));
    steps
}

fn for_member(member: &MemberStatus, mount_point: &str) -> Option<String> {
    let Some(path) = &member.path else {
        return Some(format!(
            "A member's path is unknown. Name it when you mount, or run: hadafs replace {mount_point} {UNKNOWN_PATH} NEW"
        ));
    };
    let replace = format!("hadafs replace {mount_point} {} NEW", shell_word(path));
    let rebuild = format!("hadafs rebuild {mount_point}");
    let step = match member.state {
        _ if member.leaving => return None,
        _ if member.role == Role::Out && !is_present(member) => {
            format!("bring it back, or if it is gone for good, run: hadafs remove {mount_point} {}", shell_word(path))
        }
        MemberState::Healthy | MemberState::Stale | MemberState::Rebuilding => {
            let has_had_errors = [member.read_errors, member.write_errors, member.checksum_errors] != [0; 3];
            has_had_errors.then(|| format!("it has had errors. If they keep coming, run: {replace}"))?
        }
        MemberState::Missing => {
            format!(
                "it is regenerated in place, unless rebuild=manual. To start now: {rebuild}\n    To move it: {replace}"
            )
        }
        MemberState::Unmounted => format!("mount its filesystem, or a blank one, there. Or run: {replace}"),
        MemberState::Slow | MemberState::Unresponsive => {
            format!(
                "check its disk, network and server. It rejoins by itself. If it will not recover, run: {replace}"
            )
        }
        MemberState::Failing => {
            format!("check its disk and permissions. If it will not recover, run: {replace}")
        }
        MemberState::Full => format!("free some space on its filesystem, or run: {replace}"),
        MemberState::Foreign => {
            format!("what is there may be somebody's only copy. Rename that directory to have the member regenerated, or run: {replace}")
        }
        MemberState::Denied => {
            "give the user who mounts the pool permission to read and write it and its files. Nothing in it is known to be damaged.".into()
        }
        MemberState::Unfit => {
            format!("put a larger, writable disk there, or run: {replace}\n    To use one that only just fits: {rebuild}")
        }
    };
    Some(format!("{}: {step}", member_name(member)))
}

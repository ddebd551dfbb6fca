//! What an administrator should do about a status.

use super::text::member_name;
use crate::cli::output::shell_word;
use crate::control::Report;
use crate::store::{MemberState, MemberStatus, PoolState};

pub fn steps(report: &Report) -> Vec<String> {
    let status = &report.status;
    let mut steps = Vec::new();
    if status.state == PoolState::Failed {
        steps.push("Bring back the members that are away, and do not empty or reuse any. If they have moved, name them all.".into());
        steps.push(
            "If they are gone for good, save what is left with: hadafs extract --to DEST DIR...".into(),
        );
        return steps;
    }
    if !report.unreadable_files.is_empty() {
        steps.push(match status.state {
            PoolState::Healthy => "Restore the unreadable files from a backup, or delete them.".into(),
            _ => "Bring back any member that is away. If files are still unreadable, restore or delete them."
                .into(),
        });
    }
    if status.state != PoolState::Healthy && (report.pid.is_none() || status.read_only) {
        steps.push("Mount the pool for writing: nothing is repaired until then.".into());
    }
    let mount_point = report.mount_point.as_deref().map_or("MOUNTPOINT".into(), shell_word);
    steps.extend(status.members.iter().filter_map(|member| for_member(member, &mount_point)));
    if steps.is_empty() && status.state == PoolState::Degraded {
        steps.push(format!("Run: hadafs rebuild {mount_point}"));
    }
    steps
}

fn for_member(member: &MemberStatus, mount_point: &str) -> Option<String> {
    let Some(path) = &member.path else {
        return Some(format!(
            "A member's place is unknown. Name it when you mount, or run: hadafs replace {mount_point} unknown NEW"
        ));
    };
    let replace = format!("hadafs replace {mount_point} {} NEW", shell_word(path));
    let rebuild = format!("hadafs rebuild {mount_point}");
    let step = match member.state {
        MemberState::Healthy
            if member.read_errors == 0 && member.write_errors == 0 && member.checksum_errors == 0 =>
        {
            return None;
        }
        MemberState::Healthy => {
            format!("it has had errors. Check its disk. If they keep coming, run: {replace}")
        }
        MemberState::Rebuilding => "wait for its rebuild. The pool can be used meanwhile.".into(),
        MemberState::Stale => {
            format!("unless rebuild=manual is set, it catches up by itself. To start now, run: {rebuild}")
        }
        MemberState::Missing => {
            format!("put it back, or regenerate it in place with '{rebuild}', or elsewhere with: {replace}")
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
        MemberState::Foreign => format!("move the other files out of it, or run: {replace}"),
    };
    Some(format!("{}: {step}", member_name(member)))
}

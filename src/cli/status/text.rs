//! The status as text for people: a one-line summary first, then the figures, the members, and what to do.

use std::time::{Duration, SystemTime};

use super::{advice, verdict};
use crate::cli::Exit;
use crate::cli::output::{BAD, BOLD, GOOD, POOR, count, duration};
use crate::control::Report;
use crate::format::Role;
use crate::store::{MemberState, MemberStatus, MoveStatus, PoolState, RebuildStatus, ScrubStatus, Status};
use crate::text::{one_line, size};

/// More would push the summary off the screen.
const MAX_FILES_SHOWN: usize = 20;

pub fn render(report: &Report) -> String {
    let blocks = [
        vec![headline(report)],
        figures(report),
        members(report),
        unreadable(report, MAX_FILES_SHOWN),
        lost_writes(report, MAX_FILES_SHOWN),
        what_to_do(report),
    ];
    join(blocks)
}

/// What a job prints when it ends. Unlike `render`, it lists every unreadable file.
pub fn render_outcome(summary: Vec<String>, report: &Report) -> String {
    let ill = if verdict(report) == Exit::Done { Vec::new() } else { members(report) };
    join([
        [summary, vec![headline(report)]].concat(),
        ill,
        unreadable(report, usize::MAX),
        lost_writes(report, usize::MAX),
        what_to_do(report),
    ])
}

fn join(blocks: impl IntoIterator<Item = Vec<String>>) -> String {
    let blocks: Vec<_> =
        blocks.into_iter().filter(|lines| !lines.is_empty()).map(|lines| lines.join("\n")).collect();
    blocks.join("\n\n") + "\n"
}

fn headline(report: &Report) -> String {
    let status = &report.status;
    let margin = match status.can_lose {
        0 => "Losing one more member would lose data.".to_owned(),
        members if status.state == PoolState::Healthy => {
            format!("Any {} can be lost.", count(members, "member"))
        }
        members => format!("{} can be lost.", count(members, "more member")),
    };
    let (style, answer) = match verdict(report) {
        _ if status.state == PoolState::Failed => (BAD, "The pool cannot be used as it is.".to_owned()),
        Exit::Unreadable if !report.unreadable_files.is_empty() => {
            (BAD, "Some data is unreadable.".to_owned())
        }
        Exit::Unreadable if report.unreadable_files_incomplete => {
            (BAD, "Some data may be unreadable.".to_owned())
        }
        Exit::Unreadable => (BAD, "Some writes were lost.".to_owned()),
        Exit::Degraded if !advice::has_enough_members(status) => {
            (BAD, "Too few members answer, so reads and writes must wait.".to_owned())
        }
        Exit::Degraded => (POOR, format!("All data is readable. {margin}")),
        _ if status.unchecked_buckets > 0 => (GOOD, format!("Nothing is missing so far. {margin}")),
        _ => (GOOD, format!("All data is safe. {margin}")),
    };
    format!("{style}{}:{style:#} {answer}", status.state)
}

fn figures(report: &Report) -> Vec<String> {
    let (status, space) = (&report.status, &report.status.space);
    let mount = match (&report.mount_point, report.pid) {
        (Some(point), Some(pid)) => {
            format!("{point}{}, pid {pid}", if status.read_only { ", read-only" } else { "" })
        }
        _ => "not mounted".to_owned(),
    };
    let (data, parity) = (status.data_shards, status.parity_shards);
    let (used, free, reclaimable) =
        (size(space.live_bytes), size(space.free_bytes), size(space.reclaimable_bytes));
    let rows = [
        (
            "pool",
            Some(format!("{}, {data}+{parity}, segments of {}", status.pool, size(status.segment_bytes))),
        ),
        ("mount", Some(mount)),
        ("space", Some(format!("{used} used, {free} free, {reclaimable} reclaimable"))),
        (
            "journal",
            (status.journal_only_bytes > 0)
                .then(|| format!("{} mirrored, not yet coded", size(status.journal_only_bytes))),
        ),
        ("polling", status.polling.then(|| "a member is still being looked at".to_owned())),
        (
            "checking",
            (status.unchecked_buckets > 0).then(|| {
                format!(
                    "{} of older shards not yet listed",
                    count(status.unchecked_buckets as usize, "bucket")
                )
            }),
        ),
        (
            "moved",
            (status.moved_while_degraded_bytes > 0).then(|| {
                let moved = size(status.moved_while_degraded_bytes);
                format!("{moved} of older data, with members missing, because the pool is full")
            }),
        ),
        (
            "decoded",
            (status.decoded_bytes > 0)
                .then(|| format!("{} read around missing or bad shards", size(status.decoded_bytes))),
        ),
        (
            "replace",
            status
                .copy
                .as_ref()
                .map(|copy| format!("copied {}", fraction(copy.copied_bytes, copy.total_bytes))),
        ),
        ("unusable", waste_in(status)),
        ("balance", status.rebalance.as_ref().map(|moves| moving(moves, "moved"))),
        ("reshape", status.reshape.as_ref().map(|moves| moving(moves, "rewrote"))),
        ("rebuild", status.rebuild.as_ref().map(rebuild)),
        ("reads", status.rebuild.as_ref().and_then(rebuild_reads)),
        ("scrub", Some(status.scrub.as_ref().map_or("never".to_owned(), scrub))),
    ];
    rows.into_iter().filter_map(|(name, value)| Some(format!("{name:<8} {}", value?))).collect()
}

pub fn fraction(done_bytes: u64, total_bytes: u64) -> String {
    let percent = (u128::from(done_bytes) * 100).checked_div(total_bytes.into()).unwrap_or(0).min(100);
    format!("{} of {} ({percent}%)", size(done_bytes), size(total_bytes))
}

/// Says how much of the members' space cannot be used, if any, and what would free it.
pub fn waste(unusable_bytes: u64, lacking_bytes: u64) -> Option<String> {
    (unusable_bytes > 0).then(|| {
        format!(
            "{} of the largest members cannot be used, because the others are too small. Adding {} in members no \
             larger than those would free it, and a shape with fewer shards may.",
            size(unusable_bytes),
            size(lacking_bytes)
        )
    })
}

pub fn waste_in(status: &Status) -> Option<String> {
    waste(status.members.iter().map(|member| member.unusable_bytes).sum(), status.lacking_bytes)
}

fn moving(moves: &MoveStatus, verb: &str) -> String {
    let done = fraction(moves.moved_bytes, moves.moved_bytes.saturating_add(moves.remaining_bytes));
    match moves.held_up {
        Some(hold_up) => format!("held up at {done}, because {hold_up}"),
        None if moves.running => format!("running, {done}"),
        None => format!("{verb} {} in {}", size(moves.moved_bytes), duration(moves.elapsed_seconds)),
    }
}

pub fn rebuild(rebuild: &RebuildStatus) -> String {
    let done = fraction(rebuild.rebuilt_bytes, rebuild.rebuilt_bytes.saturating_add(rebuild.remaining_bytes));
    match rebuild.seconds_left {
        Some(seconds) if rebuild.running => format!("running, {done}, {} left", duration(seconds)),
        None if rebuild.running => format!("running, {done}"),
        _ if rebuild.remaining_bytes > 0 => format!("stopped at {done}"),
        _ => format!("regenerated {} in {}", size(rebuild.rebuilt_bytes), duration(rebuild.elapsed_seconds)),
    }
}

pub fn rebuild_reads(rebuild: &RebuildStatus) -> Option<String> {
    let per_byte = |bytes: u64| bytes as f64 / rebuild.rebuilt_bytes as f64;
    (rebuild.rebuilt_bytes > 0).then(|| {
        format!(
            "{} ({:.2} a byte rebuilt), where Reed-Solomon would read {} ({:.2})",
            size(rebuild.read_bytes),
            per_byte(rebuild.read_bytes),
            size(rebuild.reed_solomon_bytes),
            per_byte(rebuild.reed_solomon_bytes),
        )
    })
}

pub fn scrub(scrub: &ScrubStatus) -> String {
    let mut findings = match scrub.damaged_files {
        0 => "no damage".to_owned(),
        damaged => format!("{} damaged, {} healed", count(damaged, "member file"), scrub.healed_files),
    };
    if scrub.lost_bytes > 0 {
        findings += &format!(", {} beyond repair", size(scrub.lost_bytes));
    }
    let checked = fraction(scrub.checked_bytes, scrub.total_bytes);
    match scrub.finished_unix_seconds {
        _ if scrub.running => format!("running, {checked}, {findings}"),
        Some(seconds) => format!("checked {} at {}: {findings}", size(scrub.checked_bytes), date(seconds)),
        None => format!("stopped at {checked}, {findings}"),
    }
}

fn date(unix_seconds: u64) -> String {
    // The number was read from disk and could be anything, and the formatter fails beyond the year 9999.
    const LAST_SECOND: u64 = 253_402_300_799;
    humantime::format_rfc3339_seconds(
        SystemTime::UNIX_EPOCH + Duration::from_secs(unix_seconds.min(LAST_SECOND)),
    )
    .to_string()
}

pub fn member_name(member: &MemberStatus) -> &str {
    member.path.as_deref().unwrap_or("(path unknown)")
}

fn members(report: &Report) -> Vec<String> {
    let heading = format!(
        "{:<12} {:>11} {:>9} {:>9} {:>12} {:>11} {:>11}  MEMBER",
        "STATE", "LACKS", "READ-ERR", "WRITE-ERR", "CHECKSUM-ERR", "USED", "SIZE"
    );
    let mut lines = vec![format!("{BOLD}{heading}{BOLD:#}")];
    for member in &report.status.members {
        let style = match member.state {
            MemberState::Healthy => GOOD,
            MemberState::Stale | MemberState::Rebuilding | MemberState::Slow | MemberState::Full => POOR,
            _ => BAD,
        };
        lines.push(format!(
            "{style}{:<12}{style:#} {:>11} {:>9} {:>9} {:>12} {:>11} {:>11}  {}",
            member.state.to_string(),
            if member.missing_bytes == 0 { "-".to_owned() } else { size(member.missing_bytes) },
            member.read_errors,
            member.write_errors,
            member.checksum_errors,
            size(member.used_bytes),
            member.size_bytes.map_or("-".to_owned(), size),
            member_name(member),
        ));
        lines.extend(standing(member).map(|standing| format!("  {standing}")));
        if !member.detail.is_empty() {
            lines.push(format!("  {}", one_line(&member.detail)));
        }
    }
    lines.extend(
        report.warnings.iter().map(|warning| format!("{POOR}warning:{POOR:#} {}", one_line(warning))),
    );
    lines
}

/// Its part in the pool, unless that is the usual one.
fn standing(member: &MemberStatus) -> Option<&'static str> {
    match member.role {
        _ if member.leaving => Some("it is being removed"),
        Role::Active | Role::Vacant => None,
        Role::Joining => Some("it is joining the pool"),
        Role::Draining => Some("it stayed away, so its shards are being regenerated on the others"),
        Role::Out => Some("it holds nothing that the pool needs, and joins when it is here"),
    }
}

fn unreadable(report: &Report, limit: usize) -> Vec<String> {
    titled(
        "Unreadable files:",
        file_list(&report.unreadable_files, report.unreadable_files_incomplete, limit),
    )
}

fn lost_writes(report: &Report, limit: usize) -> Vec<String> {
    let lost = &report.lost_writes;
    let title =
        format!("Files that lost {} written through mappings or the kernel's cache:", size(lost.bytes));
    titled(&title, file_list(&lost.files, lost.files_incomplete, limit))
}

fn file_list(files: &[String], is_incomplete: bool, limit: usize) -> Vec<String> {
    let mut lines: Vec<String> = files.iter().take(limit).map(|path| format!("  {path}")).collect();
    if files.len() > limit {
        lines.push(format!("  and {} more, which --json lists", files.len() - limit));
    }
    if is_incomplete {
        lines.push("  (not all could be named)".to_owned());
    }
    lines
}

fn what_to_do(report: &Report) -> Vec<String> {
    let mut steps = advice::steps(report);
    if report.lost_writes.bytes > 0 {
        steps.push("Make room, or mend what the log reports.".into());
        steps.push("Then check the files that lost writes, or write them again.".into());
    }
    titled("What to do:", steps.into_iter().map(|step| format!("  {step}")).collect())
}

fn titled(title: &str, mut lines: Vec<String>) -> Vec<String> {
    if !lines.is_empty() {
        lines.insert(0, format!("{BOLD}{title}{BOLD:#}"));
    }
    lines
}

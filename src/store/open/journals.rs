//! Reading the journal files that a root does not cover, and checking that enough members could be read.
//!
//! An acknowledged frame is on parity+1 members, so any quorum that has kept its files includes one
//! with a copy. With fewer, the pool might come up in an older state than was promised, and is refused.

use std::io;

use crate::error::{Absence, Failure};
use crate::format::FileName;
use crate::member::{self, Access, Patience};
use crate::pool::{Discovery, Found, Options};
use crate::store::space::MAX_JOURNAL_BYTES;

/// Well over what writers are held to, which leaves room for the frames under way and for mirrored ones.
const MAX_READ_BYTES: usize = 4 * MAX_JOURNAL_BYTES as usize;

/// A member's journal files. `None` stands for one that the medium cannot give back.
type Journals = Vec<(FileName, Option<Vec<u8>>)>;

/// A slot's member, or one of its former members.
pub struct Source {
    pub slot: usize,
    pub former: Option<usize>,
}

/// Reads from all members and former members at once, and answers in their order.
pub fn read_journals(discovery: &Discovery) -> Vec<(Source, io::Result<Journals>)> {
    // A checkpoint ends the journal file, so one that began before it is covered whole.
    let is_needed = |name: &&FileName| matches!(name, FileName::Journal { first, .. } if *first > discovery.root.sequence);
    let (mut slots, mut jobs) = (Vec::new(), Vec::new());
    let sources = discovery.slots.iter().enumerate().flat_map(|(slot, finding)| {
        let member =
            finding.found.as_ref().map(|found| (Source { slot, former: None }, &finding.queue, found));
        let formers = finding.formers.iter().enumerate();
        member
            .into_iter()
            .chain(formers.map(move |(at, (queue, found))| (Source { slot, former: Some(at) }, queue, found)))
    });
    for (slot, queue, Found { survey, directory, .. }) in sources {
        let (names, directory): (Vec<_>, _) =
            (survey.files.iter().filter(is_needed).copied().collect(), directory.clone());
        let mut left_bytes = MAX_READ_BYTES;
        let read = move |name| match directory.read_file(name, Access::Buffered, left_bytes) {
            Ok(bytes) if bytes.len() == left_bytes => {
                Err(io::Error::other("its journal is longer than it can ever be"))
            }
            Ok(bytes) => {
                left_bytes -= bytes.len();
                Ok((name, Some(bytes)))
            }
            Err(error) if member::is_bad_medium(&error) => Ok((name, None)),
            Err(error) => Err(error),
        };
        slots.push(slot);
        jobs.push((queue.clone(), move || names.into_iter().map(read).collect()));
    }
    let answers = member::gather(jobs, Patience::Unhurried).into_iter();
    slots.into_iter().zip(answers.map(|answer| answer.unwrap_or_else(|| Err(member::no_answer())))).collect()
}

/// Names the members that are lacking, if no quorum can vouch for the newest state. Whoever has chosen a
/// state makes do with any quorum.
pub fn too_few(discovery: &Discovery, options: &Options) -> Option<Failure> {
    let rule = discovery.root.membership.rule();
    let slots: Vec<_> =
        rule.voters.iter().map(|at| (&discovery.slots[at], &discovery.root.members[at])).collect();
    let needed = rule.size();
    let vouching = slots.iter().filter(|(slot, _)| slot.vouches).count();
    let present = slots.iter().filter(|(slot, _)| slot.found.is_some()).count();
    if present >= needed && (vouching >= needed || options.state.is_some()) {
        return None;
    }
    let lacking = slots.iter().filter(|(slot, _)| !slot.vouches || slot.found.is_none());
    let absent = lacking.map(|(slot, remembered)| {
        let path = slot.record.path.clone().or(remembered.path.clone()).unwrap_or("a member".into());
        let why = match slot.found {
            Some(_) => "it has not caught up yet, or its newest root is damaged".into(),
            None => slot.state.describe(&slot.record),
        };
        Absence { path, why }
    });
    Some(Failure::TooFewToOpen {
        present: vouching.min(present),
        members: slots.len(),
        needed,
        absent: absent.collect(),
        can_choose_newest: present >= needed,
    })
}

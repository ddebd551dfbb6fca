//! The choice between the newest state and an older one. The older one is searched for only when it matters.

use std::sync::Arc;

use super::older::{self, Holder};
use crate::error::{Error, Lacking, Refusal, Result, Warning};
use crate::format::{Goal, Role, Root, Standing};
use crate::pool::{Discovery, Options, Safeguard, StateChoice};

pub struct Fallback {
    holders: Vec<Holder>,
    newest: Arc<Root>,
    /// Whether nobody has chosen a state.
    must_ask: bool,
    is_wanted: bool,
}

impl Fallback {
    pub fn new(discovery: &Discovery, options: &Options) -> Self {
        let is_wanted = options.state != Some(StateChoice::Older) && options.keeps(Safeguard::KeepOlderState);
        let must_ask = options.state.is_none() && !options.salvage;
        Self { holders: Holder::all_in(discovery), newest: discovery.root.clone(), must_ask, is_wanted }
    }

    /// Points the discovery at the older state. `None` if the newest is whole, so that `state=older` does no harm
    /// if it is left among the mount options.
    pub fn choose(&self, discovery: &mut Discovery) -> Result<Option<older::Candidate>> {
        let state = older::find(&self.holders, &self.newest).ok_or(Refusal::NoOlderState)?;
        if state.is_newest {
            discovery.warnings.push(Warning::NewestStateIsWhole);
            return Ok(None);
        }
        // The newest history says which epoch wrote each frame after the older root.
        let mut root = Root { history: self.newest.history.clone(), ..Root::clone(&state.root) };
        // Members that were added since are kept, and not relied on: shards may have moved to them.
        root.members.extend_from_slice(&self.newest.members[root.members.len()..]);
        root.membership.standings.resize(root.members.len(), Standing::VACANT);
        for slot in self.newest.membership.occupied().minus(root.membership.occupied()).slots() {
            let standing =
                Standing { role: Role::Out, goal: Goal::Stay, ..self.newest.membership.standing(slot) };
            root.membership.standings[slot.index()] = standing;
            root.members[slot.index()].clone_from(&self.newest.members[slot.index()]);
        }
        discovery.root = Arc::new(root);
        Ok(Some(state))
    }

    pub fn whole_older_state(&self) -> Option<older::Candidate> {
        let state = self.is_wanted.then(|| older::find(&self.holders, &self.newest))??;
        (state.is_whole && !state.is_newest).then_some(state)
    }

    /// The error that asks for a choice, if none was made and k members could be mounted in the older state.
    pub fn refusal(&self, older: older::Candidate, lacking: Lacking) -> Option<Error> {
        (self.must_ask && older.holders.len() >= older.root.membership.full.data_shards)
            .then_some(Error::OlderStateIsWhole { lacking, holders: older.holders })
    }

    /// Turns an error that the newest state is unreadable into the offer of an older one, if there is one.
    pub fn offer(&self, error: Error) -> Error {
        let older = matches!(error, Error::Unreadable(_)).then(|| self.whole_older_state()).flatten();
        older.and_then(|older| self.refusal(older, Lacking::Records)).unwrap_or(error)
    }
}

//! The oracle: which changes the pool owes its users, judged by what happened to the hardware alone.
//!
//! A change is owed unless more members than there are parities are gone now, or were away when it was made
//! and have not caught up since. Nothing here asks hadafs what it holds, so whatever hadafs does by itself
//! cannot excuse a loss.

use crate::format::SlotSet;

/// Numbers the users' changes. Those that a crash undid keep their numbers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ChangeId(usize);

#[derive(Clone, Debug)]
pub struct Ledger {
    /// The fewest parities that any data may have, and the most.
    parities: (usize, usize),
    /// For each change, the members that were away between its making and its sync.
    missed: Vec<SlotSet>,
    /// The changes before this one have been synced.
    first_unsynced: usize,
    /// Members that cannot be used, or that hadafs has had no chance to notice again.
    away: SlotSet,
    /// Members that have lost files, and have not caught up.
    wiped: SlotSet,
}

impl Ledger {
    pub fn new(parity: usize) -> Ledger {
        Ledger {
            parities: (parity, parity),
            missed: vec![SlotSet::EMPTY],
            first_unsynced: 1,
            away: SlotSet::EMPTY,
            wiped: SlotSet::EMPTY,
        }
    }

    pub fn set_parities(&mut self, parities: (usize, usize)) {
        self.parities = parities;
    }

    /// The member has been removed, so nothing may depend on it.
    pub fn forget(&mut self, slot: usize) {
        let sets = self.missed.iter_mut().chain([&mut self.away, &mut self.wiped]);
        sets.for_each(|slots| *slots = slots.without(slot));
    }

    pub fn begin_change(&mut self) -> ChangeId {
        self.missed.push(self.away);
        ChangeId(self.missed.len() - 1)
    }

    pub fn note_sync(&mut self) {
        self.first_unsynced = self.missed.len();
    }

    pub fn note_away(&mut self, slot: usize) {
        self.away = self.away.with(slot);
        self.missed[self.first_unsynced..].iter_mut().for_each(|missed| *missed = missed.with(slot));
    }

    pub fn note_wiped(&mut self, slot: usize) {
        self.wiped = self.wiped.with(slot);
    }

    /// The one exception to the rule: a writer in a full pool has had older data moved, which those that are
    /// away have now missed.
    pub fn note_forced_move(&mut self) {
        self.missed.iter_mut().for_each(|missed| *missed = missed.or(self.away));
    }

    /// These members work again, and hadafs has looked at them since.
    pub fn note_back(&mut self, slots: SlotSet) {
        self.away = self.away.minus(slots);
    }

    /// Every member was there for the whole of a rebuild.
    pub fn note_caught_up(&mut self) {
        self.missed.fill(SlotSet::EMPTY);
        self.wiped = SlotSet::EMPTY;
    }

    pub fn away(&self) -> SlotSet {
        self.away
    }

    /// The members that nothing can be expected of now.
    pub fn gone(&self) -> SlotSet {
        self.away.or(self.wiped)
    }

    /// The members that are gone, or have missed anything.
    pub fn impaired(&self) -> SlotSet {
        self.missed.iter().fold(self.gone(), |all, &missed| all.or(missed))
    }

    pub fn is_owed(&self, change: ChangeId) -> bool {
        let (least, most) = self.parities;
        // However many were away in turn, a sync succeeds only with no more of them away than there are parities.
        let missed = self.missed[change.0].minus(self.gone()).len().min(most);
        self.gone().len() + missed <= least
    }

    pub fn owes_everything(&self) -> bool {
        (0..self.missed.len()).all(|change| self.is_owed(ChangeId(change)))
    }
}

#[test]
fn a_change_counts_those_that_missed_it_and_those_that_are_gone() {
    let mut ledger = Ledger::new(2);
    let old = ledger.begin_change();
    ledger.note_sync();
    let unsynced = ledger.begin_change();
    (0..2).for_each(|slot| ledger.note_away(slot));
    ledger.note_sync();
    assert!(ledger.owes_everything());
    ledger.note_back(SlotSet::first(2));
    ledger.note_wiped(5);
    assert_eq!([old, unsynced].map(|change| ledger.is_owed(change)), [true, false]);
    ledger.note_caught_up();
    assert!(ledger.owes_everything());
}

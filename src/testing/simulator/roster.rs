//! What the user has asked of a pool's members and shape, and so how many losses it must bear.
//!
//! A change that has begun excuses no loss. It may only lower the parities to the smaller of the old and the new.

use crate::format::SlotSet;

/// Data and parity shards.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape(pub usize, pub usize);

#[derive(Clone, Debug)]
pub struct Roster {
    /// Those that some data may have. The last was asked for last.
    shapes: Vec<Shape>,
    /// The slots that may be in the pool.
    pub slots: SlotSet,
    pub leaving: SlotSet,
    /// A command that has not returned, and that a crash may or may not undo.
    pub in_doubt: Option<Request>,
    /// Some change may be unfinished.
    pub is_changing: bool,
    /// Some segment may have no shard on some member.
    pub is_wide: bool,
}

#[derive(Clone, Copy, Debug)]
pub enum Request {
    /// The slots from this one on.
    Add(usize),
    Remove(usize),
    /// Adding a member that is leaving.
    Keep(usize),
    Reshape(Shape),
}

impl Roster {
    pub fn new(shape: Shape, members: usize) -> Roster {
        Roster {
            shapes: vec![shape],
            slots: SlotSet::first(members),
            leaving: SlotSet::EMPTY,
            in_doubt: None,
            is_changing: false,
            is_wide: members > shape.0 + shape.1,
        }
    }

    pub fn shape(&self) -> Shape {
        *self.shapes.last().unwrap()
    }

    pub fn is_reshaping(&self) -> bool {
        self.shapes.iter().any(|&shape| shape != self.shape())
    }

    fn possible_shapes(&self) -> impl Iterator<Item = Shape> {
        let asked = if let Some(Request::Reshape(shape)) = self.in_doubt { Some(shape) } else { None };
        self.shapes.iter().copied().chain(asked)
    }

    /// The fewest parities that any data may have, and the most.
    pub fn parities(&self) -> (usize, usize) {
        let parities = || self.possible_shapes().map(|shape| shape.1);
        (parities().min().unwrap(), parities().max().unwrap())
    }

    /// Whether the members that are enough to go on could all be lost.
    pub fn can_split(&self) -> bool {
        let (least, most) = self.parities();
        self.possible_shapes().any(|Shape(data, parity)| data + parity <= least + most)
    }

    /// Ends the doubt about a request, which took effect.
    pub fn accept(&mut self, request: Request) {
        match request {
            Request::Add(_) => {}
            Request::Remove(slot) => self.leaving = self.leaving.with(slot),
            Request::Keep(slot) => self.leaving = self.leaving.without(slot),
            Request::Reshape(shape) => self.shapes.push(shape),
        }
        self.in_doubt = None;
    }

    /// Every change is over.
    pub fn settle(&mut self) {
        (self.shapes, self.is_changing) = (vec![self.shape()], false);
    }
}

//! Small sets of a pool's slots, and of a segment's shards. Which slot has which shard differs from segment to
//! segment, so the two are kept apart by type.

use super::Slot;

pub const MAX_MEMBERS: usize = 64;
/// Of the widest code.
pub const MAX_SHARDS: usize = 12;

macro_rules! bit_set {
    ($name:ident, $word:ty) => {
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
        pub struct $name(pub $word);

        impl $name {
            pub const EMPTY: Self = Self(0);

            pub fn first(count: usize) -> Self {
                Self(((1u128 << count) - 1) as $word)
            }

            pub fn contains(self, index: usize) -> bool {
                self.0 >> index & 1 == 1
            }

            pub fn with(self, index: usize) -> Self {
                Self(self.0 | 1 << index)
            }

            pub fn without(self, index: usize) -> Self {
                Self(self.0 & !(1 << index))
            }

            /// With `index` if `is_in`, and without it if not.
            pub fn with_if(self, index: usize, is_in: bool) -> Self {
                if is_in { self.with(index) } else { self.without(index) }
            }

            pub fn or(self, other: Self) -> Self {
                Self(self.0 | other.0)
            }

            pub fn and(self, other: Self) -> Self {
                Self(self.0 & other.0)
            }

            pub fn minus(self, other: Self) -> Self {
                Self(self.0 & !other.0)
            }

            pub fn len(self) -> usize {
                self.0.count_ones() as usize
            }

            pub fn is_empty(self) -> bool {
                self.0 == 0
            }

            /// In order.
            pub fn iter(mut self) -> impl Iterator<Item = usize> {
                std::iter::from_fn(move || {
                    let least = (!self.is_empty()).then(|| self.0.trailing_zeros() as usize)?;
                    self = self.without(least);
                    Some(least)
                })
            }
        }

        impl FromIterator<usize> for $name {
            fn from_iter<I: IntoIterator<Item = usize>>(indices: I) -> Self {
                indices.into_iter().fold(Self::EMPTY, Self::with)
            }
        }
    };
}

bit_set!(SlotSet, u64);
bit_set!(ShardSet, u16);

impl SlotSet {
    pub const ALL: Self = Self(u64::MAX);

    pub fn of(slot: Slot) -> Self {
        Self::EMPTY.with(slot.index())
    }

    pub fn slots(self) -> impl Iterator<Item = Slot> {
        self.iter().map(|index| Slot(index as u8))
    }
}

/// A value for every slot.
#[derive(Clone)]
pub struct BySlot<T>([T; MAX_MEMBERS]);

impl<T: Default> Default for BySlot<T> {
    fn default() -> Self {
        Self(std::array::from_fn(|_| T::default()))
    }
}

impl<T> BySlot<T> {
    pub fn slots_where(&self, test: impl Fn(&T) -> bool) -> SlotSet {
        (0..MAX_MEMBERS).filter(|&slot| test(&self.0[slot])).collect()
    }
}

impl<T> std::ops::Index<Slot> for BySlot<T> {
    type Output = T;

    fn index(&self, slot: Slot) -> &T {
        &self.0[slot.index()]
    }
}

impl<T> std::ops::IndexMut<Slot> for BySlot<T> {
    fn index_mut(&mut self, slot: Slot) -> &mut T {
        &mut self.0[slot.index()]
    }
}

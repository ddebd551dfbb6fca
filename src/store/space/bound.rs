//! How much fits on members of unequal sizes, when each segment needs `width` different ones. Pure arithmetic.

/// The largest x such that Σ min(room, x) ≥ width · x: the bytes of each of a segment's shards that fit.
///
/// With fewer rooms than `width`, the others are taken to be large enough. If too few have any room, it is the
/// shortfall of the last that is needed, as a negative number. It sorts `rooms`.
pub fn bound(rooms: &mut [i128], width: usize) -> i128 {
    rooms.sort_unstable_by(|a, b| b.cmp(a));
    let width = width.min(rooms.len());
    let Some(&last) = rooms[..width].last() else { return 0 };
    if last <= 0 {
        return last;
    }
    // The largest members take a shard of every segment, and the others share the rest.
    let mut rest: i128 = rooms.iter().map(|&room| room.max(0)).sum();
    let share = |(large, &room): (usize, &i128)| {
        let share = rest / (width - large) as i128;
        rest -= room;
        share
    };
    rooms[..width].iter().enumerate().map(share).min().expect("there are some")
}

/// What members of these sizes leave unused, however the shards are placed.
pub struct Waste {
    /// For each member.
    pub unusable_bytes: Vec<u64>,
    /// This much more, in members no larger than the largest, would put all of it to use.
    pub lacking_bytes: u64,
}

impl Waste {
    /// Less than a fiftieth of a member counts as none, since disks of one size differ a little.
    pub fn of(sizes_bytes: &[u64], width: usize) -> Self {
        let usable_bytes =
            bound(&mut Vec::from_iter(sizes_bytes.iter().map(|&size| size.into())), width) as u64;
        let unusable =
            |&size: &u64| Some(size.saturating_sub(usable_bytes)).filter(|&bytes| bytes > size / 50);
        let unusable_bytes: Vec<_> = sizes_bytes.iter().map(|size| unusable(size).unwrap_or(0)).collect();
        let largest = u128::from(sizes_bytes.iter().copied().max().unwrap_or(0));
        let total: u128 = sizes_bytes.iter().map(|&size| u128::from(size)).sum();
        let lacking = (largest * width.min(sizes_bytes.len()) as u128).saturating_sub(total);
        let has_waste = unusable_bytes.iter().any(|&bytes| bytes > 0);
        Self {
            unusable_bytes,
            lacking_bytes: if has_waste { lacking.min(u64::MAX.into()) as u64 } else { 0 },
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_bound_is_the_largest_that_fits_and_filling_the_emptiest_reaches_it() {
        let rng = &mut fastrand::Rng::with_seed(1);
        for _ in 0..500 {
            let width = rng.usize(1..8);
            let mut rooms: Vec<_> = (0..width + rng.usize(..5)).map(|_| rng.i128(1..200)).collect();
            let x = bound(&mut rooms, width);
            let fits = |x: i128| rooms.iter().map(|&room| room.min(x)).sum::<i128>() >= width as i128 * x;
            assert!(fits(x) && !fits(x + 1), "{rooms:?} at {width}");
            for _ in 0..x {
                rooms[..width].iter_mut().for_each(|room| *room -= 1);
                rooms.sort_unstable_by(|a, b| b.cmp(a));
            }
            assert!(rooms[width - 1] == 0 && rooms.iter().all(|&room| room >= 0));
        }
        assert_eq!([bound(&mut [5, -2, 9], 3), bound(&mut [5, 9], 3), bound(&mut [], 3)], [-2, 5, 0]);
    }

    #[test]
    fn what_is_said_to_be_lacking_ends_the_waste() {
        let waste = Waste::of(&[100, 100, 100, 101, 300], 4);
        assert_eq!((waste.unusable_bytes, waste.lacking_bytes), (vec![0, 0, 0, 0, 167], 499));
        assert_eq!(Waste::of(&[100, 100, 100, 101, 300, 300, 199], 4).lacking_bytes, 0);
    }
}

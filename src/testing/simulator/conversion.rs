//! Power cuts after every I/O of the mount that converts a pool of format version 1.

use super::harm::Harm::{Delete, Fill, Unmount};
use super::model::Change;
use super::run::Action::{self, *};
use super::run::{Frozen, Run};
use super::tally::Tally;
use super::{Verdict, ensure, pass};

const USE: Action = Series(&[Do(Change::Patch), Sync, Checkpoint, File]);

/// After `setup`, cuts the power everywhere in the first mount and in `actions`, which must convert every member.
fn convert(frozen: &Frozen, seed: u64, setup: Action, actions: Action) -> Verdict<Tally> {
    let mut run = Run::thaw(frozen, seed)?;
    run.act(&setup)?;
    run.cut_one_in(1);
    run.act(&Mount)?;
    run.act(&actions)?;
    ensure(run.unconverted().is_empty(), || format!("{:?} are not converted", run.unconverted()))?;
    Ok(run.tally())
}

/// `HADAFS_SEED` chooses other members to hurt, and other outcomes of each cut.
fn convert_each(setup: Action, actions: Action) {
    let first_seed = std::env::var("HADAFS_SEED").map_or(0, |seed| seed.parse().unwrap());
    for name in ["4+2", "4+2-journal", "2+2-journal"] {
        let (frozen, mut tally) = (Frozen::unpack(name), Tally::default());
        (first_seed..first_seed + 2).for_each(|seed| tally += pass(convert(&frozen, seed, setup, actions)));
        println!("{name}: {tally:?}");
        assert!(
            tally.crash_states >= 100 && tally.half_converted >= 20 && tally.decoded_bytes > 0,
            "{tally:?}"
        );
    }
}

#[test]
fn a_whole_pool() {
    convert_each(Series(&[]), USE);
}

#[test]
fn members_that_are_away_and_return() {
    convert_each(Series(&[Hurt(Unmount), Hurt(Unmount)]), Series(&[USE, Relieve, Poll]));
}

#[test]
fn a_member_that_is_lost() {
    convert_each(Hurt(Delete), Heal);
}

#[test]
fn members_that_fill_up() {
    convert_each(Series(&[Hurt(Fill), Hurt(Fill)]), Series(&[USE, Heal]));
}

#[test]
fn a_pool_with_no_room_but_its_ballast_is_converted_and_emptied() {
    for name in ["4+2", "4+2-journal", "2+2-journal"] {
        let mut run = Run::thaw(&Frozen::unpack(name), 0).unwrap();
        let paths: Vec<_> = run.unconverted().into_iter().map(ToOwned::to_owned).collect();
        // The run is not told, so it takes no lack of space as an excuse.
        paths.iter().for_each(|path| run.host().set_capacity(path, run.host().used_bytes(path)));
        [Mount, Do(Change::Remove), Sync, Remount, Verify].iter().for_each(|action| run.act(action).unwrap());
        assert!(run.unconverted().is_empty());
    }
}

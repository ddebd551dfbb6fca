//! The crash simulator: the real store, index and filesystem, on members that lose what is not synced.
//!
//! A run is a list of actions. The machine is copied at moments inside them, and each copy becomes a *crash
//! state*: its power is cut or its process killed, members are lost, and it is mounted. It must then be in a
//! state that once existed and is no older than the last sync, take more writes, and reuse no inode number.
//!
//! The `ledger` says which bytes must then be readable. It knows only what was done to the members, which go
//! and return, are hidden, exchanged, restored and filled. No operation may fail, except for space on a full
//! member and while more members are away than there are parities.

mod conversion;
mod forgery;
mod found;
mod harm;
mod ledger;
mod model;
mod roster;
mod run;
mod tally;
mod workloads;

use crate::testing::disk::{Fault, IgnoredSync};
use crate::{fs, store};
use roster::Shape;
use run::{Action, Run, Sabotage};
use tally::Tally;

const SHAPES: [Shape; 4] = [Shape(4, 2), Shape(2, 2), Shape(4, 3), Shape(4, 4)];
/// For each shape, a long run cuts the power at one moment in this many. Wide codes are slow to check.
const LONG_RUN_CUTS: [u32; 4] = [8, 5, 40, 200];

/// A broken promise, and what led to it.
#[derive(Debug)]
struct Failure(String);

type Verdict<T = ()> = Result<T, Failure>;

impl From<store::Error> for Failure {
    fn from(error: store::Error) -> Failure {
        Failure(error.to_string())
    }
}

impl From<fs::Error> for Failure {
    fn from(error: fs::Error) -> Failure {
        Failure(error.to_string())
    }
}

fn ensure(condition: bool, complaint: impl FnOnce() -> String) -> Verdict {
    if condition { Ok(()) } else { Err(Failure(complaint())) }
}

#[track_caller]
fn pass(verdict: Verdict<Tally>) -> Tally {
    verdict.unwrap_or_else(|Failure(story)| panic!("{story}"))
}

/// Cuts the power after every I/O of a short workload.
fn cut_everywhere(
    shape: Shape,
    seed: u64,
    workload: &workloads::Short,
    sabotage: Option<Sabotage>,
) -> Verdict<Tally> {
    let mut run = Run::start(shape, 0, seed, sabotage)?;
    workload.setup.iter().try_for_each(|action| run.act(action))?;
    run.cut_one_in(1);
    workload.actions.iter().try_for_each(|action| run.act(action))?;
    Ok(run.tally())
}

/// Cuts the power here and there in a long workload with faults. Four in seven also change the members and the shape.
fn cut_at_random(seed: u64, cut_one_in: u32) -> Verdict<Tally> {
    let mut rng = fastrand::Rng::with_seed(seed);
    let extra = [Some(0), None, Some(1), None, Some(0), None, Some(3)][seed as usize % 7];
    let mut run = Run::start(SHAPES[seed as usize % SHAPES.len()], extra.unwrap_or(0), seed, None)?;
    run.act(&workloads::ANCHOR)?;
    run.cut_one_in(cut_one_in);
    for _ in 0..200 {
        let pick = if extra.is_some() && rng.u8(..7) == 0 {
            workloads::random_change
        } else if rng.u8(..16) == 0 {
            workloads::random_layout
        } else {
            workloads::random_action
        };
        run.act(&pick(&mut rng))?;
    }
    run.act(&Action::Heal)?;
    Ok(run.tally())
}

fn check_short(shape: Shape, seed: u64, workloads: &[workloads::Short]) -> Tally {
    let mut tally = Tally::default();
    workloads.iter().for_each(|workload| tally += pass(cut_everywhere(shape, seed, workload, None)));
    tally
}

#[test]
fn power_cuts_after_every_io() {
    let tally = check_short(SHAPES[0], 0, &workloads::ALL);
    println!("{tally:?}");
    assert!(tally.crash_states >= 1000, "{tally:?}");
    assert!(tally.decoded_bytes > 0 && tally.rolled_back > 0 && tally.cleaned_segments > 0, "{tally:?}");
}

#[test]
fn power_cuts_after_every_io_in_other_shapes() {
    for shape in &SHAPES[1..] {
        let tally = check_short(*shape, 0, &[workloads::COMMIT, workloads::CHECKPOINT, workloads::RETURN]);
        println!("{shape:?}: {tally:?}");
        assert!(tally.crash_states >= 100 && tally.decoded_bytes > 0, "{tally:?}");
    }
}

/// `scripts/simulate.sh` sets the variables, which add rounds of the short workloads in every shape.
#[test]
fn power_cuts_at_random_among_faults() {
    let setting = |name| std::env::var(name).ok().map(|value| value.parse::<u64>().expect(name));
    let (wanted, first_seed) = (setting("HADAFS_CRASH_STATES"), setting("HADAFS_SEED").unwrap_or(0));
    let mut tally = Tally::default();
    for seed in first_seed.. {
        tally += pass(cut_at_random(
            seed,
            if wanted.is_some() { LONG_RUN_CUTS[seed as usize % SHAPES.len()] } else { 50 },
        ));
        if wanted.is_some() && (seed % 25 == 24 || seed % 8 < 2) {
            tally += check_short(SHAPES[seed as usize % SHAPES.len()], seed, &workloads::ALL);
            tally += check_short(SHAPES[seed as usize % SHAPES.len()], seed, &workloads::RESUMING);
            tally += check_short(SHAPES[seed as usize % SHAPES.len()], seed, &workloads::CHANGES);
            tally += check_short(SHAPES[seed as usize % SHAPES.len()], seed, &workloads::LAYOUT);
            println!("seeds {first_seed} to {seed}: {tally:?}");
        }
        if tally.crash_states >= wanted.unwrap_or(700) {
            break;
        }
    }
    println!("in all: {tally:?}");
    assert!(tally.beyond_parity > 0, "{tally:?}");
    assert!(tally.decoded_bytes > 0 && tally.rolled_back > 0 && tally.cleaned_segments > 0, "{tally:?}");
}

#[test]
fn scrubs_and_replacements_go_on_after_power_cuts() {
    for (shape, seed) in [(SHAPES[0], 2), (SHAPES[1], 1)] {
        let tally = check_short(shape, seed, &workloads::RESUMING);
        println!("{shape:?}: {tally:?}");
        assert!(tally.resumed_scrubs >= 20 && tally.resumed_replacements >= 20, "{tally:?}");
    }
}

#[test]
fn changes_of_members_and_shape_go_on_after_power_cuts() {
    let tally = check_short(SHAPES[1], 1, &workloads::CHANGES);
    println!("{tally:?}");
    assert!(tally.resumed_changes >= 500 && tally.moved_bytes > 0, "{tally:?}");
    assert!(tally.removals > 0 && tally.reshapes > 0, "{tally:?}");
}

#[test]
fn streams_copies_and_defragmenting_outlast_power_cuts() {
    for (shape, seed) in [(SHAPES[0], 0), (SHAPES[1], 2)] {
        let tally = check_short(shape, seed, &workloads::LAYOUT);
        println!("{shape:?}: {tally:?}");
        assert!(
            tally.crash_states >= 200 && tally.extra_lanes > 0 && tally.defragmented_bytes > 0,
            "{tally:?}"
        );
    }
}

#[test]
fn leaving_out_any_sync_is_caught() {
    use IgnoredSync::{Directory, File};
    use workloads::{CHECKPOINT, COMMIT, REBUILD};
    let syncs = [
        (File("journal"), COMMIT),
        (Directory("journal"), COMMIT),
        (File("shard"), COMMIT),
        (Directory("shard"), COMMIT),
        (File("pages"), CHECKPOINT),
        (Directory("pages"), CHECKPOINT),
        (File("root"), CHECKPOINT),
        (Directory("root"), CHECKPOINT),
        (File("label"), REBUILD),
    ];
    for (sync, workload) in syncs {
        let fail = |seed| {
            Some((seed, cut_everywhere(SHAPES[0], seed, &workload, Some(Sabotage::Sync(sync))).err()?))
        };
        let Some((seed, Failure(story))) = (0..50).find_map(fail) else {
            panic!("nothing notices that {sync:?} is left out")
        };
        println!("{sync:?}, seed {seed}: {}", story.lines().last().unwrap());
    }
}

#[test]
fn taking_out_any_safeguard_is_caught() {
    use crate::pool::Safeguard::*;
    let cases = [
        (MoveOnlyToEveryMember, SHAPES[0], workloads::CLEAN_WHILE_AWAY),
        (MoveOnlyToEveryMember, SHAPES[0], workloads::DEFRAGMENT_WHILE_AWAY),
        (SpareShards, SHAPES[0], workloads::SEAL_WHILE_CLOSED),
        (KeepOlderState, SHAPES[0], workloads::RESTORE),
        (FillBeforeSwitch, SHAPES[1], workloads::RETURN),
        (CommitMoveFirst, SHAPES[1], workloads::ADD),
        (TakeBackOriginal, SHAPES[0], workloads::STAND_IN),
    ];
    for (safeguard, shape, workload) in cases {
        let sabotage = Some(Sabotage::Safeguard(safeguard));
        let fail = |seed| Some((seed, cut_everywhere(shape, seed, &workload, sabotage).err()?));
        let Some((seed, Failure(story))) = (0..50).find_map(fail) else {
            panic!("nothing notices that {safeguard:?} is taken out")
        };
        println!("{safeguard:?}, seed {seed}: {}", story.lines().last().unwrap());
        pass(cut_everywhere(shape, seed, &workload, None));
    }
}

#[test]
fn housekeeping_in_half_a_pool_does_not_split_it() {
    for seed in [89, 105, 113] {
        pass(cut_everywhere(SHAPES[1], seed, &workloads::STAND_IN, None));
    }
    pass(cut_everywhere(SHAPES[1], 100149, &workloads::CLEAN_WHILE_AWAY, None));
    pass(cut_everywhere(SHAPES[1], 100049, &workloads::SEAL_WHILE_AWAY, None));
}

#[test]
fn spares_outlast_a_shard_whose_name_may_not_be_durable() {
    for seed in 0..60 {
        pass(cut_everywhere(SHAPES[0], seed, &workloads::SEAL_WHILE_FAILING, None));
    }
}

#[test]
fn a_healed_shard_whose_rename_is_undone_is_adopted_over_the_damaged_one() {
    pass(cut_everywhere(SHAPES[2], 300074, &workloads::RESUMING[0], None));
}

#[test]
fn a_full_member_whose_syncs_fail_does_not_stop_a_mount() {
    use harm::Harm::{Fill, Misbehave};
    let (data, failing) = (Action::Do(model::Change::Create), Misbehave(Fault::FailingSyncs));
    for seed in 0..40 {
        let mut run = Run::start(SHAPES[1], 0, seed, None).unwrap();
        let faults = [Fill, Fill, failing, failing].map(Action::Hurt);
        let actions =
            [data, Action::Sync].into_iter().chain(faults).chain([Action::CrashIn(&Action::Verify)]);
        actions.into_iter().try_for_each(|action| run.act(&action)).unwrap();
    }
}

//! What the simulator runs: a short workload for each thing that hadafs does to its members, and random ones.

use fastrand::Rng;

use super::harm::Harm;
use super::model::Change::{self, *};
use super::run::Action::{self, *};

pub struct Short {
    pub setup: &'static [Action],
    /// The power is cut after every I/O of these.
    pub actions: &'static [Action],
}

/// Sealed segments, a checkpoint, and a journal that holds a tail.
const POPULATE: Action = Series(&[
    Do(Create),
    Do(Write),
    Do(SetXattr),
    Do(Create),
    Do(Write),
    Checkpoint,
    Do(Patch),
    Do(Create),
    Sync,
]);

pub const COMMIT: Short = Short {
    setup: &[],
    actions: &[Do(Create), Do(Patch), Sync, Do(Write), Do(Write), Do(Rename), Sync, Do(Remove), Sync],
};
pub const CHECKPOINT: Short =
    Short { setup: &[POPULATE], actions: &[Do(Patch), Do(SetXattr), Checkpoint, Do(Patch), Sync] };
pub const CLEAN: Short = Short { setup: &[POPULATE, Do(Orphan), Fragment], actions: &[Clean] };
pub const REBUILD: Short = Short { setup: &[POPULATE, Hurt(Harm::Delete)], actions: &[Heal] };

pub const ALL: [Short; 10] = [
    COMMIT,
    CHECKPOINT,
    CLEAN,
    REBUILD,
    Short { setup: &[POPULATE, Hurt(Harm::Unmount), Do(Write), Do(Remove), Checkpoint], actions: &[Heal] },
    Short { setup: &[POPULATE, Hurt(Harm::Rot)], actions: &[Heal] },
    Short { setup: &[POPULATE], actions: &[Replace] },
    Short { setup: &[POPULATE, Do(Patch)], actions: &[Remount] },
    Short { setup: &[POPULATE, Do(Patch)], actions: &[CrashIn(&Sync), Do(Patch), Sync] },
    Short { setup: &[POPULATE, Hurt(Harm::Unmount), Do(Patch)], actions: &[Sync, CrashIn(&Checkpoint)] },
];

pub fn random_action(rng: &mut Rng) -> Action {
    const INTERRUPTED: [Action; 8] = [Sync, Sync, Checkpoint, Clean, Heal, Replace, Remount, CrashIn(&Sync)];
    match rng.u8(..100) {
        0..52 => Do(Change::pick(rng)),
        52..68 => Sync,
        68..72 => Checkpoint,
        72..77 => Clean,
        77 => Fragment,
        78..80 => Verify,
        80..86 => Hurt(Harm::pick(rng)),
        86..88 => Relieve,
        88..92 => Heal,
        92 => rng.choice([Storm, Squeeze, Outage, CrashIn(&Outage)]).unwrap(),
        93 => rng.choice([Replace, Remount]).unwrap(),
        _ => CrashIn(&INTERRUPTED[rng.usize(..INTERRUPTED.len())]),
    }
}

//! What the simulator runs: a short workload for each thing that hadafs does to its members, and random ones.

use fastrand::Rng;

use super::harm::Harm;
use super::model::Change::{self, *};
use super::roster::Shape;
use super::run::Action::{self, *};
use crate::testing::disk::Fault;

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
    File,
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

const TWO_AWAY: Action = Series(&[Hurt(Harm::Unmount), Hurt(Harm::Unmount)]);
pub const ANCHOR: Action = Series(&[Do(Anchor), Do(Anchor), Checkpoint]);

/// Members are away while the cleaner has work, and come back with their files.
pub const CLEAN_WHILE_AWAY: Short = Short {
    setup: &[POPULATE, Fragment, Checkpoint, TWO_AWAY, Clean, Clean, Relieve],
    actions: &[Poll, Do(Patch), Sync],
};
/// Members are away while a tail that was synced before is sealed.
pub const SEAL_WHILE_AWAY: Short =
    Short { setup: &[POPULATE, TWO_AWAY, Checkpoint, Relieve], actions: &[Poll, Do(Patch), Sync] };
/// The same once hadafs has noticed, so that no shard reaches them through a descriptor that is still open.
pub const SEAL_WHILE_CLOSED: Short =
    Short { setup: &[POPULATE, TWO_AWAY, Poll, Checkpoint, Relieve], actions: &[Poll, Do(Patch), Sync] };
/// A member's syncs fail while a tail that was synced before is sealed.
pub const SEAL_WHILE_FAILING: Short = Short {
    setup: &[POPULATE, Hurt(Harm::Misbehave(Fault::FailingSyncs)), Checkpoint, Tidy, Tidy, Relieve],
    actions: &[Do(Patch), Sync],
};
/// Members miss a checkpoint, and come back.
pub const RETURN: Short = Short {
    setup: &[POPULATE, Checkpoint, TWO_AWAY, Do(SetXattr), Checkpoint, Relieve],
    actions: &[Poll, Remount, Tidy],
};
/// Blank directories stand in for members that then turn up again.
pub const STAND_IN: Short = Short {
    setup: &[ANCHOR, POPULATE, Fragment, Hurt(Harm::Hide), Hurt(Harm::Hide), Poll, Tidy, Checkpoint, Relieve],
    actions: &[Poll, Do(Patch), Sync],
};
pub const RESTORE: Short = Short { setup: &[POPULATE], actions: &[RestoreMany] };

const STEPS: Action = Series(&[Advance, Advance, Advance]);

/// Jobs are saved halfway, the pool changes, and they go on in another mount.
pub const RESUMING: [Short; 3] = [
    Short {
        setup: &[ANCHOR, POPULATE, Checkpoint, Hurt(Harm::Rot), StartScrub, STEPS],
        actions: &[Checkpoint, Advance, Remount, Heal],
    },
    Short {
        setup: &[ANCHOR, POPULATE, StartReplace, STEPS, Checkpoint, Advance],
        actions: &[Do(Write), Sync, Remount, Do(Patch), Sync, Clean],
    },
    Short {
        setup: &[ANCHOR, POPULATE, StartReplace, STEPS, Checkpoint, Fragment, Tidy, CrashIn(&Advance)],
        actions: &[Advance, Replace],
    },
];

/// Shards are filed, and then their buckets are emptied.
pub const FILE: Short = Short {
    setup: &[ANCHOR, Do(Create), Do(Write), Do(Write), Do(Write), Sync],
    actions: &[File, Do(Remove), Do(Truncate), Do(Remove), Sync, Tidy],
};

/// Each checkpoint takes a change one step further.
const ROUND: Action = Series(&[Poll, Checkpoint, Clean]);
const ROUNDS: Action = Series(&[ROUND, ROUND, ROUND, ROUND]);
const GROWN: Action = Series(&[POPULATE, AddMembers, Heal, Do(Write), Sync]);

pub const ADD: Short = Short { setup: &[POPULATE], actions: &[AddMembers, ROUND, Do(Patch), Sync, ROUNDS] };
pub const REMOVE: Short = Short { setup: &[GROWN], actions: &[RemoveMember, ROUND, Do(Patch), Sync, ROUNDS] };

pub const CHANGES: [Short; 6] = [
    ADD,
    REMOVE,
    Short { setup: &[GROWN, Hurt(Harm::Unmount), Poll], actions: &[RemoveMember, ROUNDS] },
    Short { setup: &[GROWN], actions: &[Reshape(Shape(2, 3)), Do(Patch), Sync, ROUND, ROUND] },
    Short { setup: &[GROWN], actions: &[Reshape(Shape(3, 2)), Do(Patch), Sync, ROUND, ROUND] },
    Short { setup: &[GROWN, Spare, Hurt(Harm::Unmount)], actions: &[ROUNDS, Relieve, ROUND, ROUND] },
];

const STREAMS: Action = Series(&[Do(Create), Do(Create), Do(Create), Streams]);

pub const DEFRAGMENT_WHILE_AWAY: Short = Short {
    setup: &[POPULATE, Fragment, Checkpoint, TWO_AWAY, Poll, Defragment, Tidy, Relieve],
    actions: &[Poll, Do(Patch), Sync],
};

/// What decides where a file's bytes lie.
pub const LAYOUT: [Short; 4] = [
    Short { setup: &[STREAMS], actions: &[Do(Copy), Sync, Streams, Do(Patch), Checkpoint] },
    Short { setup: &[STREAMS, Sync, TWO_AWAY, Streams, Sync, Relieve], actions: &[Poll, Do(Copy), Sync] },
    Short { setup: &[POPULATE, Fragment, Do(Patch)], actions: &[Defragment, Sync] },
    DEFRAGMENT_WHILE_AWAY,
];

pub const ALL: [Short; 17] = [
    SEAL_WHILE_CLOSED,
    FILE,
    CLEAN_WHILE_AWAY,
    SEAL_WHILE_AWAY,
    RETURN,
    STAND_IN,
    RESTORE,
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

/// Begins a change, or takes one further.
pub fn random_change(rng: &mut Rng) -> Action {
    const BEGIN: [Action; 10] = [
        AddMembers,
        AddMembers,
        RemoveMember,
        RemoveMember,
        RemoveMember,
        Reshape(Shape(2, 2)),
        Reshape(Shape(3, 2)),
        Reshape(Shape(4, 2)),
        Reshape(Shape(2, 3)),
        Reshape(Shape(3, 3)),
    ];
    match rng.u8(..20) {
        0..6 => BEGIN[rng.usize(..BEGIN.len())],
        6 => CrashIn(&BEGIN[rng.usize(..BEGIN.len())]),
        7 => Spare,
        8..10 => CrashIn(&ROUND),
        10..15 => Series(&[Checkpoint, STEPS]),
        15.. => ROUND,
    }
}

pub fn random_layout(rng: &mut Rng) -> Action {
    rng.choice([Streams, Streams, Do(Copy), Do(Copy), Defragment, CrashIn(&Defragment), CrashIn(&Streams)])
        .unwrap()
}

pub fn random_action(rng: &mut Rng) -> Action {
    const INTERRUPTED: [Action; 11] =
        [File, Sync, Sync, Checkpoint, Clean, Tidy, Poll, Heal, Replace, Remount, CrashIn(&Sync)];
    match rng.u8(..134) {
        0..52 => Do(Change::pick(rng)),
        52..68 => Sync,
        68..73 => Checkpoint,
        73..77 => Clean,
        77..81 => Tidy,
        81..83 => Fragment,
        83..85 => Verify,
        85..94 => Hurt(Harm::pick(rng)),
        94..96 => Relieve,
        96..100 => Series(&[Relieve, Poll]),
        100..102 => Poll,
        102..106 => Heal,
        106..108 => rng.choice([Storm, Squeeze, Outage, CrashIn(&Outage), RestoreMany]).unwrap(),
        108..111 => rng.choice([Replace, Remount, Remount]).unwrap(),
        111..113 => BackUp,
        113..119 => File,
        126 => Series(&[StartScrub, Advance, Checkpoint]),
        127..129 => Series(&[StartReplace, STEPS, Checkpoint]),
        129.. => Advance,
        _ => CrashIn(&INTERRUPTED[rng.usize(..INTERRUPTED.len())]),
    }
}

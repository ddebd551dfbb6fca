//! Scrubbing shards that are wrong although their checks hold, as bad memory would leave them.

use super::sample::Sample;
use super::*;

const KINDS: [fn(usize, usize) -> Sample; 2] = [Sample::new, Sample::without_witnesses];

#[test]
fn one_wrong_shard_in_a_column_is_found_and_healed() {
    let shapes = [(4, 2), (2, 2), (3, 3)].into_iter();
    for ((data_shards, parity), new) in shapes.flat_map(|shape| KINDS.map(|new| (shape, new))) {
        let sample = new(data_shards, parity);
        let intact = sample.shards();
        assert_eq!(sample.scrub(), (0, 0, false));
        for shard in 0..data_shards + parity {
            sample.spoil(shard, 3 + shard, true);
            assert_eq!(sample.scrub(), (1, 1, false));
            assert!(sample.shards() == intact, "shard {shard} of {data_shards}+{parity}");
        }
        // Each column is judged alone.
        [(0, 0, true), (3, 1, true), (1, 2, false)]
            .into_iter()
            .for_each(|(shard, cell, forge)| _ = sample.spoil(shard, cell, forge));
        assert_eq!(sample.scrub(), (3, 3, false));
        assert!(sample.shards() == intact);
    }
}

#[test]
fn a_third_parity_finds_a_wrong_shard_beside_a_damaged_one() {
    for sample in KINDS.map(|new| new(3, 3)) {
        let intact = sample.shards();
        sample.spoil(0, 0, true);
        sample.spoil(1, 0, false);
        assert_eq!(sample.scrub(), (2, 2, false));
        assert!(sample.shards() == intact);
    }
}

#[test]
fn a_disagreement_that_proves_nothing_is_reported_and_left_alone() {
    for (other, forge) in [(1, true), (4, true), (1, false), (5, false)] {
        let sample = Sample::without_witnesses(4, 2);
        sample.spoil(0, 0, true);
        sample.spoil(other, 0, forge);
        let before = sample.shards();
        assert_eq!(sample.scrub(), (if forge { 1 } else { 2 }, 0, true));
        assert!(sample.shards() == before);
    }
}

#[test]
fn with_a_member_away_a_wrong_shard_is_noticed_and_not_guessed_at() {
    let sample = Sample::without_witnesses(4, 2);
    sample.spoil(0, 0, true);
    let before = sample.shards();
    let away = sample.slot(2);
    sample.pool.hide(&[away]);
    let store = Pool::try_open(&sample.pool.dirs, manual()).unwrap().0;
    let status = store.scrub().unwrap();
    assert!(status.lost_bytes > 0 && status.healed_files == 0);
    store.close().unwrap();
    sample.pool.unhide(&[away]);
    assert!(sample.shards() == before);

    assert_eq!(sample.scrub(), (1, 1, false));
    sample.pool.verify(&sample.pool.open());
}

#[test]
fn witnesses_show_which_two_shards_are_wrong() {
    for (other, forge) in [(1, true), (4, true), (1, false), (5, false)] {
        let sample = Sample::new(4, 2);
        let intact = sample.shards();
        sample.spoil(0, 0, true);
        sample.spoil(other, 0, forge);
        assert_eq!(sample.scrub(), (2, 2, false));
        assert!(sample.shards() == intact);
    }
}

#[test]
fn with_a_member_away_witnesses_still_show_the_wrong_shard() {
    let sample = Sample::new(4, 2);
    let intact = sample.shards();
    sample.spoil(0, 0, true);
    sample.without(&[2], |store| assert_eq!(store.scrub().unwrap().healed_files, 1));
    assert!(sample.shards() == intact);
}

#[test]
fn parity_that_was_sealed_wrong_is_healed_with_its_witnesses() {
    for shard in [4, 5] {
        let sample = Sample::new(4, 2);
        let intact = sample.shards();
        sample.seal_wrong(shard, 7);
        assert_eq!(sample.scrub(), (3, 3, false));
        assert!(sample.shards() == intact);
    }
}

#[test]
fn data_is_never_changed_against_its_witnesses() {
    let sample = Sample::new(4, 2);
    sample.seal_wrong(1, 7);
    let before = sample.shards();
    assert_eq!(sample.scrub(), (1, 0, true));
    assert!(sample.shards() == before);
}

#[test]
fn data_that_contradicts_every_witness_is_reported_although_the_parity_agrees() {
    let sample = Sample::new(4, 2);
    (0..2).for_each(|number| sample.forge_witness(1, number, 7));
    let before = sample.shards();
    assert_eq!(sample.scrub(), (1, 0, true));
    assert!(sample.shards() == before);
}

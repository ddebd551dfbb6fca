//! Decoding from shards that are wrong although their checks hold, and with witnesses that are damaged.

use super::sample::Sample;
use super::*;
use crate::format::{CellId, FileName};

fn pairs() -> impl Iterator<Item = [usize; 2]> {
    (0..6).flat_map(|second| (0..second).map(move |first| [first, second]))
}

/// Makes the first cell of every row wrong, with checks and witnesses to match.
fn seal_column_wrong(sample: &Sample, shard: usize) {
    (0..sample.geometry.rows).for_each(|row| sample.seal_wrong(shard, row * sample.geometry.columns()));
}

/// Reads each cell alone. Returns those that give an error, and the number that give wrong bytes.
fn read_cells(sample: &Sample, store: &Store) -> (Vec<CellId>, usize) {
    let ((span, expected), geometry) = (&sample.pool.written[0], sample.geometry);
    let (mut unreadable, mut wrong) = (Vec::new(), 0);
    for (cell, _) in geometry.cells_in(span.offsets()) {
        let range = geometry.segment_range(cell);
        let mut bytes = vec![0; range.len()];
        match store.read(Span { offset: range.start as u32, len: range.len() as u32, ..*span }, &mut bytes) {
            Ok(()) => wrong += usize::from(bytes != expected[range]),
            Err(Error::Unreadable(_)) => unreadable.push(cell),
            Err(error) => panic!("{error}"),
        }
    }
    (unreadable, wrong)
}

/// Deletes the members of some shards, and rebuilds them.
fn rebuild(sample: &Sample, shards: &[usize]) -> Arc<Store> {
    sample.pool.delete(&Vec::from_iter(shards.iter().map(|&shard| sample.slot(shard))));
    let store = Pool::try_open(&sample.pool.dirs, manual()).unwrap().0;
    heal(&store);
    store
}

fn cut_off_witnesses(sample: &Sample, holder: usize) {
    let geometry = sample.geometry;
    sample.edit(holder, |file| file.truncate(geometry.shard_bytes() + geometry.witness_table_range(0).start));
}

#[test]
fn only_a_segment_without_witnesses_decodes_to_wrong_bytes() {
    let [with, without] = [Sample::new(4, 2), Sample::without_witnesses(4, 2)].map(|sample| {
        sample.spoil(4, 0, true);
        let (unreadable, wrong) = sample.without(&[0, 1], |store| read_cells(&sample, store));
        (unreadable.len(), wrong)
    });
    assert!(without.0 == 0 && without.1 > 0, "{without:?}");
    assert_eq!(with, (without.1, 0));
}

#[test]
fn every_pair_is_regenerated_exactly_with_its_witnesses() {
    for sample in [Sample::new(4, 2), Sample::without_witnesses(4, 2)] {
        let intact = sample.shards();
        for lost in pairs() {
            rebuild(&sample, &lost).close().unwrap();
            assert!(sample.shards() == intact, "{lost:?}");
        }
    }
}

#[test]
fn with_any_pair_lost_a_wrong_parity_gives_errors_and_is_not_written() {
    for lost in pairs().filter(|lost| lost[0] < 4) {
        let sample = Sample::new(4, 2);
        let (geometry, intact) = (sample.geometry, sample.shards());
        seal_column_wrong(&sample, if lost[1] == 4 { 5 } else { 4 });
        let (unreadable, wrong) = sample.without(&lost, |store| {
            store.read_ahead(&[sample.pool.written[0].0], crate::store::Sequel::Likely);
            read_cells(&sample, store)
        });
        assert!(wrong == 0 && !unreadable.is_empty(), "{lost:?}");
        assert!(unreadable.iter().all(|cell| lost.contains(&cell.shard) && cell.index % 3 == 0));

        let store = rebuild(&sample, &lost);
        assert_eq!(read_cells(&sample, &store), (unreadable.clone(), 0));
        store.losses().search().unwrap();
        let losses = store.losses().known();
        let is_named = |&cell: &CellId| {
            losses.iter().any(|loss| loss.offsets().contains(&geometry.segment_range(cell).start))
        };
        assert!(unreadable.iter().all(is_named), "{lost:?}");
        for shard in lost {
            let file = fs::read(&sample.paths[shard]).unwrap();
            for (index, range) in (0..geometry.cells()).map(|index| (index, geometry.file_range(index))) {
                let (bytes, checks) = (&file[range.clone()], &file[geometry.shard_bytes()..]);
                let passes = sample.checker(shard).verify(checks, index, bytes).is_some();
                assert_eq!(passes, *bytes == intact[shard][range], "cell {index} of {shard} in {lost:?}");
            }
        }
    }
}

#[test]
fn a_parity_to_spare_gets_round_a_wrong_one_and_the_rebuild_heals_it() {
    for (data_shards, parity, lost) in [(4, 2, &[0][..]), (4, 2, &[3]), (2, 2, &[1]), (3, 3, &[0, 2])] {
        let sample = Sample::new(data_shards, parity);
        let intact = sample.shards();
        seal_column_wrong(&sample, data_shards);
        sample.without(lost, |store| {
            assert_eq!(read_cells(&sample, store), (Vec::new(), 0));
            sample.pool.verify(store);
        });
        let status = rebuild(&sample, lost).status();
        assert!(sample.shards() == intact, "{data_shards}+{parity} without {lost:?}");
        let blamed = (0..intact.len()).filter(|&slot| status.members[slot].checksum_errors > 0);
        assert_eq!(Vec::from_iter(blamed), [sample.slot(data_shards)]);
    }
}

#[test]
fn a_lost_parity_that_was_sealed_wrong_is_regenerated_right() {
    let sample = Sample::new(4, 2);
    let intact = sample.shards();
    sample.seal_wrong(4, 7);
    assert_eq!(rebuild(&sample, &[4]).status().state, PoolState::Healthy);
    assert!(sample.shards() == intact);
}

#[test]
fn a_replacement_is_decoded_round_a_wrong_parity() {
    let sample = Sample::new(4, 2);
    let intact = sample.shards();
    seal_column_wrong(&sample, 4);
    sample.edit(2, |file| file[..sample.geometry.shard_bytes()].fill(0));
    let (store, new) = (Pool::try_open(&sample.pool.dirs, manual()).unwrap().0, sample.pool.hidden(9));
    store.replace(&sample.pool.dirs[sample.slot(2)], &new).unwrap();
    assert!(fs::read(new.join(sample.paths[2].file_name().unwrap())).unwrap() == intact[2]);
}

#[test]
fn a_healthy_read_needs_no_witnesses() {
    let sample = Sample::new(4, 2);
    (0..6).for_each(|holder| cut_off_witnesses(&sample, holder));
    sample.without(&[], |store| {
        sample.pool.verify(store);
        assert!(store.status().members.iter().all(|member| member.checksum_errors == 0));
    });
}

#[test]
fn any_damage_to_a_witness_table_costs_no_data_and_is_counted_and_healed() {
    let sample = Sample::new(4, 2);
    let (intact, start) = (sample.shards(), sample.geometry.shard_bytes());
    let table = |number| {
        let range = sample.geometry.witness_table_range(number);
        start + range.start..start + range.end
    };
    type Harm<'a> = &'a dyn Fn(&mut Vec<u8>);
    let harms: [Harm<'_>; 6] = [
        &|file| file[table(1).start + 5] ^= 1,
        &|file| file[table(1).end - 1] ^= 1,
        &|file| file[table(1)].fill(0),
        &|file| file.truncate(table(0).start),
        &|file| file.copy_within(table(0), table(1).start),
        &|file| file[table(1)].copy_from_slice(&intact[3][table(1)]),
    ];
    let errors = |status: Status| status.members[sample.slot(2)].checksum_errors;
    for harm in harms {
        // With shards 0 and 1 gone, the last witnesses of shard 0 are in this table.
        sample.edit(2, harm);
        sample.without(&[0, 1], |store| {
            let before = errors(store.status());
            sample.pool.verify(store);
            assert_eq!(errors(store.status()), before + 1);
        });
        assert_eq!(sample.scrub(), (1, 1, false));
        assert!(sample.shards() == intact);

        sample.edit(2, harm);
        assert_eq!(sample.scrub(), (1, 1, false), "a scrub finds it by itself");
        assert!(sample.shards() == intact);
    }
}

#[test]
fn with_no_witness_left_every_pair_is_still_rebuilt() {
    let sample = Sample::new(4, 2);
    let intact = sample.shards();
    for lost in pairs() {
        (0..6).for_each(|holder| cut_off_witnesses(&sample, holder));
        let store = rebuild(&sample, &lost);
        sample.pool.verify(&store);
        assert_eq!(store.scrub().unwrap().lost_bytes, 0);
        assert!(sample.shards() == intact, "{lost:?}");
    }
}

#[test]
fn with_no_witness_left_inputs_that_disagree_give_an_error() {
    let sample = Sample::new(4, 2);
    seal_column_wrong(&sample, 4);
    [1, 2].into_iter().for_each(|holder| cut_off_witnesses(&sample, holder));
    let (unreadable, wrong) = sample.without(&[0], |store| read_cells(&sample, store));
    assert!(wrong == 0 && !unreadable.is_empty());
}

#[test]
fn a_second_witness_stands_in_for_one_that_is_damaged_or_wrong() {
    let sample = Sample::new(4, 2);
    let intact = sample.shards();
    sample.forge_witness(0, 0, 7);
    sample.without(&[0], |store| sample.pool.verify(store));
    assert_eq!(sample.scrub(), (1, 1, false));
    assert!(sample.shards() == intact);

    seal_column_wrong(&sample, 4);
    cut_off_witnesses(&sample, 1);
    sample.without(&[0], |store| sample.pool.verify(store));
}

#[test]
fn a_damaged_check_is_not_copied_into_a_new_witness_table() {
    let sample = Sample::new(4, 2);
    let (geometry, intact) = (sample.geometry, sample.shards());
    // A rebuild of shard 2 reads only half of the cells of shard 1, so it would miss one of these in most rows.
    for row in 0..geometry.rows {
        sample.edit(1, |file| file[geometry.shard_bytes() + row * geometry.columns() * 8 + 7] ^= 1);
        rebuild(&sample, &[2]).close().unwrap();
        assert!(sample.shards()[2] == intact[2], "row {row}");
        sample.edit(1, |file| file.clone_from(&intact[1]));
    }
}

#[test]
fn a_temporary_is_a_shard_only_with_its_witnesses() {
    for is_cut in [false, true] {
        let sample = Sample::new(4, 2);
        let path = &sample.paths[0];
        sample.edit(0, |file| file.truncate(file.len() - usize::from(is_cut)));
        let temporary = FileName::Temporary(1, Some(sample.pool.written[0].0.segment));
        fs::rename(path, path.with_file_name(temporary.to_string())).unwrap();
        sample.without(&[], |store| {
            sample.pool.verify(store);
            assert_eq!(store.status().decoded_bytes > 0, is_cut);
        });
    }
}

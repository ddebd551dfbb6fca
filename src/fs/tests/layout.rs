//! Where files' bytes lie: streams that are written at once, defragmenting, and copies.

use std::collections::BTreeSet;

use super::space::{scattered, small_pool};
use super::*;
use crate::error::Refusal;
use crate::format::SegmentId;

fn segments_of(pool: &Pool, ino: Ino) -> Vec<SegmentId> {
    let extents = pool.fs.extents.overlapping(ino, &(0..MAX_FILE_BYTES), usize::MAX).unwrap();
    extents.iter().map(|extent| extent.span.segment).collect()
}

/// Returns the bytes that were moved.
fn defragment(pool: &Pool, mut files: &[Ino]) -> store::Result<usize> {
    let (mut offset, mut moved_bytes) = (0, 0);
    while !files.is_empty() {
        let step = pool.fs.defragmenter().step(files, offset)?;
        assert!(step.damaged.is_empty());
        (files, offset) = (&files[step.done_files..], step.offset);
        moved_bytes += step.moved_bytes as usize;
    }
    Ok(moved_bytes)
}

#[test]
fn streams_that_are_written_at_once_share_only_their_first_segment() {
    let mut pool = Pool::new(512 * KIB);
    let files: Vec<_> =
        (0..8).map(|n| (pool.make(ROOT, &n.to_string(), Kind::File), noise(n, 2048 * KIB))).collect();
    for offset in (0..2048 * KIB).step_by(16 * KIB) {
        files.iter().for_each(|(ino, data)| pool.put(*ino, offset, &data[offset..][..16 * KIB]));
    }
    pool.fs.sync().unwrap();
    assert_eq!(pool.store().open_segment_count(), 0, "no tail of a stream goes to the journal");
    pool.crash();
    let segments: Vec<BTreeSet<_>> =
        files.iter().map(|&(ino, _)| segments_of(&pool, ino).into_iter().collect()).collect();
    for (at, (ino, data)) in files.iter().enumerate() {
        assert!(pool.contents(*ino) == *data);
        assert!(segments[..at].iter().all(|other| other.intersection(&segments[at]).count() == 1));
    }
    pool.fs.names().unlink(ROOT, os("3")).unwrap();
    pool.store().reclaim().unwrap();
    assert_eq!(segments[3].iter().filter(|&&id| pool.store().segment_exists(id)).count(), 1);
    pool.fs.audit();
}

#[test]
fn defragmenting_joins_extents_once_and_changes_nothing_else() {
    let mut pool = Pool::new(512 * KIB);
    let (mut large, small) = (noise(1, 3000 * KIB), noise(2, 3000));
    let files = [scattered(&pool, "large", &large, 4 * KIB), scattered(&pool, "small", &small, 100)];
    pool.fs.files().allocate(files[0], 2999 * KIB as u64, 500, PUNCH, SetId::Keep).unwrap();
    large[2999 * KIB..][..500].fill(0);
    let whole = pool.make_file("whole", &noise(3, 1300 * KIB));
    let attributes = |pool: &Pool| format!("{:?}", files.map(|ino| pool.fs.attributes().get(ino).unwrap()));
    let before = attributes(&pool);

    let all = [ROOT, files[0], Ino(99_999), files[1], whole];
    assert_eq!(defragment(&pool, &all).unwrap(), large.len() - 500 + small.len());
    assert_eq!(files.map(|ino| segments_of(&pool, ino).len()), [7, 1]);
    assert_eq!(defragment(&pool, &all).unwrap(), 0);
    pool.fs.sync().unwrap();
    pool.crash();
    assert!(pool.contents(files[0]) == large && pool.contents(files[1]) == small);
    assert_eq!(attributes(&pool), before);
    pool.fs.audit();
}

#[test]
fn nothing_is_defragmented_while_a_member_is_away() {
    let mut pool = Pool::new(64 * KIB);
    let ino = scattered(&pool, "f", &noise(1, 200 * KIB), KIB);
    pool.lose(2);
    pool.remount();
    let before = segments_of(&pool, ino);
    assert!(matches!(defragment(&pool, &[ino]), Err(store::Error::Refused(Refusal::UnsafeToMove))));
    assert_eq!(segments_of(&pool, ino), before);
}

#[test]
fn a_file_larger_than_the_free_space_is_defragmented() {
    let pool = small_pool();
    let data = noise(1, pool.fs.space().usage().available_bytes as usize / 10 * 8);
    let (ino, mut blocks) =
        (pool.make(ROOT, "f", Kind::File), data.chunks(64 * KIB).enumerate().collect::<Vec<_>>());
    fastrand::Rng::with_seed(1).shuffle(&mut blocks);
    blocks.iter().for_each(|(block, bytes)| pool.put(ino, block * 64 * KIB, bytes));
    assert!(defragment(&pool, &[ino]).unwrap() >= data.len() - 64 * KIB);
    assert!(segments_of(&pool, ino).len() <= 2 * data.len().div_ceil(512 * KIB));
    assert!(pool.contents(ino) == data);
    pool.fs.audit();
}

#[test]
fn a_copy_keeps_holes_and_stops_at_the_end_of_its_source() {
    let pool = Pool::new(512 * KIB);
    let (from, to) = (pool.make(ROOT, "from", Kind::File), pool.make_file("to", &noise(1, 3000 * KIB)));
    for (at, len) in [(0, 1500 * KIB), (1501 * KIB, 100), (2000 * KIB, 5)] {
        pool.put(from, at, &noise(2, len));
    }
    pool.resize(from, 4000 * KIB as u64).unwrap();
    let copy = |offset, len| pool.fs.copier().copy((from, offset), (to, 10), len, SetId::Keep).unwrap();
    assert_eq!((copy(5000 * KIB as u64, 10), copy(3, 0), copy(3, 7)), (0, 0, 7));
    assert_eq!(copy(0, u64::MAX), 4000 * KIB as u64);
    assert!(pool.contents(to) == [noise(1, 3000 * KIB)[..10].to_vec(), pool.contents(from)].concat());
    assert_eq!(pool.fs.attributes().get(to).unwrap().stored_bytes as usize, 10 + 1501 * KIB + 100 + 5);
    pool.fs.audit();
}

//! The inventory's tallies, against scans.

use super::*;
use crate::format::{Epoch, Homes};

const SLOTS: usize = 7;

fn geometry(data_shards: usize, parity_shards: usize) -> Geometry {
    Geometry::checked(data_shards, parity_shards, 4096).unwrap()
}

fn change_at_random(inventory: &mut Inventory, rng: &mut fastrand::Rng) {
    let (id, slot) = (SegmentId(rng.u64(..100) * 37), Slot(rng.u8(..SLOTS as u8)));
    let holding =
        Holding { held: SlotSet(rng.u64(..) | rng.u64(..)), damaged: SlotSet(rng.u64(..) & rng.u64(..)) };
    let full = geometry(rng.usize(2..4), rng.usize(2..4));
    let Some(layout) = inventory.layout(id) else {
        let homes = Homes::rotated(id, rng.choose_multiple(0..SLOTS, full.shards()).into_iter().collect());
        let epoch = Epoch { counter: 1, id: rng.u64(..3) };
        let layout = Layout { epoch, geometry: full.with_rows_of(64 << rng.u8(..7)), homes };
        inventory.add_segment(id, layout, holding);
        let (held, damaged) = (holding.held.and(homes.slots()), holding.damaged.and(homes.slots()));
        return assert_eq!(inventory.segment(id), Some((layout, Holding { held, damaged })));
    };
    match rng.u8(..9) {
        0 => inventory.set_shards_held(slot, |_, _, _| rng.u8(..4) > 0),
        1 | 2 => inventory.remove(Item::Segment(id)),
        3 => inventory.set_full(full),
        4 if layout.homes.shard(slot).is_none() => {
            inventory.move_shard(id, layout.homes.slot(1), slot, rng.bool())
        }
        _ => inventory.update(Item::Segment(id), |old| *old = holding),
    }
}

#[test]
fn the_tallies_find_what_a_scan_would() {
    let (mut inventory, rng) = (Inventory::new(geometry(2, 2)), &mut fastrand::Rng::with_seed(1));
    for _ in 0..2000 {
        change_at_random(&mut inventory, rng);
        let (slot, among) = (Slot(rng.u8(..SLOTS as u8)), SlotSet(rng.u64(..) | rng.u64(..)));
        let scan = |test: &dyn Fn(Layout, Holding) -> bool| -> BTreeSet<_> {
            let found = inventory.segments_in(..).filter(|&(_, layout, holding)| test(layout, holding));
            found.map(|(id, ..)| Item::Segment(id)).collect()
        };
        let bytes =
            |items: &BTreeSet<Item>| items.iter().map(|&item| inventory.item_bytes(item)).sum::<u64>();

        let lacking =
            scan(&|layout, holding| layout.homes.slots().minus(holding.intact()).contains(slot.index()));
        let found: Vec<_> = inventory.lacking_on(SlotSet::of(slot), SlotSet::ALL).collect();
        let margin = |&(item, holding): &(Item, Holding)| {
            holding.intact().len() as isize - inventory.files_needed(item) as isize
        };
        assert!(found.is_sorted_by_key(margin));
        assert_eq!(BTreeSet::from_iter(found.iter().map(|(item, _)| *item)), lacking);
        assert_eq!(inventory.missing_bytes(slot), bytes(&lacking));
        assert_eq!(
            inventory.assigned_bytes(slot),
            bytes(&scan(&|layout, _| layout.homes.shard(slot).is_some()))
        );
        assert_eq!(
            inventory.holds_no_shard(slot),
            scan(&|_, holding| holding.held.contains(slot.index())).is_empty()
        );

        let short = scan(&|layout, holding| holding.intact().and(among).len() < layout.geometry.data_shards);
        assert_eq!(BTreeSet::from_iter(inventory.short_among(among)), short);

        let outdated: Vec<_> = inventory.outdated_segments().collect();
        let capacity_bytes =
            outdated.iter().map(|(_, layout)| layout.geometry.capacity_bytes() as u64).sum::<u64>();
        assert_eq!(
            (outdated.iter().map(|&(id, _)| Item::Segment(id)).collect(), inventory.outdated_bytes()),
            (scan(&|layout, _| !inventory.full.includes(layout.geometry)), capacity_bytes)
        );
    }
}

#[test]
fn totals_follow_damage_and_removal() {
    let (full, id) = (geometry(2, 2), SegmentId(5));
    let mut inventory = Inventory::new(full);
    inventory.add_segment(
        id,
        Layout::rotated(Epoch { counter: 1, id: 1 }, id, full),
        Holding::by(SlotSet::first(3)),
    );
    let missing = |inventory: &Inventory| [0, 1, 3].map(|slot| inventory.missing_bytes(Slot(slot)));
    let bytes = full.file_bytes() as u64;
    assert_eq!((missing(&inventory), inventory.has_unlogged()), ([0, 0, bytes], false));

    inventory.update(Item::Segment(id), |holding| holding.damaged = SlotSet::first(1));
    assert_eq!((missing(&inventory), inventory.has_unlogged()), ([bytes, 0, bytes], true));
    inventory.remove(Item::Segment(id));
    assert_eq!((missing(&inventory), inventory.sealed_bytes(), inventory.has_unlogged()), ([0; 3], 0, false));
}

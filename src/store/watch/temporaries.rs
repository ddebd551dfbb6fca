//! Finding out which of a member's temporaries are whole files that the pool lacks.

use std::io;

use hadafs::code::CELL_BYTES;

use crate::format::{Checker, FileName, MAX_ROOT_BYTES, Root, Slot, SlotSet, is_whole_shard};
use crate::member::{self, Access, Identity, Member};
use crate::pool::Pool;
use crate::store::catalog::{Catalog, Contents, Item};

/// Reads a member's temporaries, and enters the whole ones in the catalog. Until `knows_segments`, the others
/// may yet turn out to be shards. Call it on the member's queue.
pub fn identify_temporaries(
    pool: &Pool,
    catalog: &Catalog,
    member: &Member,
    knows_segments: bool,
) -> io::Result<()> {
    for temporary in member.temporaries.unknown() {
        let bytes = match member.directory()?.read_file(
            temporary,
            Access::Buffered,
            catalog.read(|contents| most_bytes(contents, temporary)),
        ) {
            Err(error) if member::is_bad_medium(&error) || error.kind() == io::ErrorKind::NotFound => {
                Vec::new()
            }
            read => read?,
        };
        match catalog.read(|contents| name_of(pool, contents, member.slot, temporary, &bytes)) {
            Some(name) => catalog.note_temporary(member, temporary, name),
            None if knows_segments => member.temporaries.identify(temporary, Identity::Useless),
            None => {}
        }
    }
    Ok(())
}

/// The most that is read of a temporary.
fn most_bytes(contents: &Contents, temporary: FileName) -> usize {
    let layout =
        if let FileName::Temporary(_, Some(id)) = temporary { contents.inventory.layout(id) } else { None };
    let geometry = layout.map_or(contents.roots.current().membership.full, |layout| layout.geometry);
    geometry.file_bytes().max(MAX_ROOT_BYTES)
}

/// The file that these bytes are, among those that this slot could use.
fn name_of(
    pool: &Pool,
    contents: &Contents,
    slot: Slot,
    temporary: FileName,
    bytes: &[u8],
) -> Option<FileName> {
    if let Some(root) = Root::decode(bytes, pool.origin) {
        let is_ours = contents.roots.current().history.includes(root.history.epoch());
        return is_ours.then(|| root.name());
    }
    let inventory = &contents.inventory;
    let identify = |item, intact: SlotSet| match item {
        Item::Pages(_) if intact.contains(slot.index()) => None,
        Item::Pages(number) => {
            let (file, _) = inventory.page_file(number)?;
            let (cells, checks) = bytes.split_at_checked(file.cells() * CELL_BYTES)?;
            let checker = Checker::for_pages(pool.id(), file.epoch, number);
            checker.verify_all(checks, cells.chunks(CELL_BYTES)).then(|| file.name(number))
        }
        // Another slot's shard is a spare.
        Item::Segment(id) => {
            inventory.layout(id)?.homes.shards_on(SlotSet::ALL.minus(intact)).iter().find_map(|shard| {
                let layout = inventory.layout(id)?;
                let checker = Checker::for_shard(pool.id(), layout.epoch, id, shard);
                // With nothing but its length to go by, there may be millions of shards to try.
                let geometry = layout.geometry;
                let may_fit = matches!(temporary, FileName::Temporary(_, Some(_)))
                    || bytes.len() == geometry.file_bytes();
                (may_fit && is_whole_shard(geometry, shard, checker, bytes.get(..geometry.file_bytes())?))
                    .then(|| layout.shard_name(id, shard))
            })
        }
    };
    if let FileName::Temporary(_, Some(id)) = temporary {
        // The member's own shard may only be believed in, or be the damaged one that this was to replace.
        return identify(Item::Segment(id), inventory.segment(id)?.1.intact().without(slot.index()));
    }
    let mut lacking = inventory.lacking_on(pool.members.occupied(), SlotSet::ALL);
    lacking.find_map(|(item, holding)| identify(item, holding.intact()))
}

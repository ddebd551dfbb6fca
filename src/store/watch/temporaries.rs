//! Finding out which of a member's temporaries are whole files that the pool lacks.

use std::io;

use hadafs::code::CELL_BYTES;

use crate::format::{Checker, FileName, MAX_ROOT_BYTES, Root, Set, Slot, is_whole_shard};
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
            catalog.geometry().file_bytes().max(MAX_ROOT_BYTES),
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

/// The file that these bytes are, among those that this slot could use.
fn name_of(
    pool: &Pool,
    contents: &Contents,
    slot: Slot,
    temporary: FileName,
    bytes: &[u8],
) -> Option<FileName> {
    if let Some(root) = Root::decode(bytes) {
        let is_ours =
            root.pool == pool.shape.pool && contents.roots.current().history.includes(root.history.epoch());
        return is_ours.then(|| root.name());
    }
    let inventory = &contents.inventory;
    let identify = |item, intact: Set| match item {
        Item::Pages(_) if intact.contains(slot.index()) => None,
        Item::Pages(number) => {
            let (file, _) = inventory.page_file(number)?;
            let (cells, checks) = bytes.split_at_checked(file.cells() * CELL_BYTES)?;
            let checker = Checker::for_pages(pool.shape.pool, file.epoch, number);
            checker.verify_all(checks, cells.chunks(CELL_BYTES)).then(|| file.name(number))
        }
        // Another slot's shard is a spare.
        Item::Segment(id) => pool.all_slots().minus(intact).slots().find_map(|home| {
            let (layout, _) = inventory.segment(id)?;
            let shard = layout.shard(home);
            let checker = Checker::for_shard(pool.shape.pool, layout.epoch, id, shard);
            // With nothing but its length to go by, there may be millions of shards to try.
            let geometry = inventory.geometry(layout);
            let may_fit =
                matches!(temporary, FileName::Temporary(_, Some(_))) || bytes.len() == geometry.file_bytes();
            (may_fit && is_whole_shard(geometry, shard, checker, bytes.get(..geometry.file_bytes())?))
                .then(|| layout.file_name(id, home))
        }),
    };
    if let FileName::Temporary(_, Some(id)) = temporary {
        // A power cut may have undone the rename of a shard that a bucket stands for.
        let is_seen = !contents.unchecked.includes(slot, id);
        let intact = inventory.segment(id)?.1.intact();
        return identify(Item::Segment(id), if is_seen { intact } else { intact.without(slot.index()) });
    }
    let mut lacking = inventory.items_where(Set::EMPTY, |intact| intact != pool.all_slots());
    lacking.find_map(|(item, holding)| identify(item, holding.intact()))
}

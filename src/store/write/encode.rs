//! Turning a segment's bytes into shard files.

use std::io;
use std::sync::Arc;

use hadafs::code::{CELL_BYTES, Cell, Escape};

use super::spread::IfFull;
use crate::format::{Checker, Epoch, FileName, Geometry, Homes, SegmentId, WitnessTable};
use crate::member::{Buffer, Directory, Member};
use crate::pool::{Pool, Safeguard};
use crate::store::coder::{Coder, write_access};
use crate::store::unsealed::Unsealed;

/// A segment's shards, ready to write.
#[derive(Clone)]
pub(super) struct Shards {
    pub id: SegmentId,
    pub geometry: Geometry,
    epoch: Epoch,
    data: Arc<Unsealed>,
    parity: Arc<Vec<Buffer>>,
    tails: Arc<Vec<Buffer>>,
}

/// What a closed segment is sealed as.
pub(super) fn geometry_of(pool: &Pool, data: &Unsealed) -> Geometry {
    Geometry {
        has_witnesses: pool.options.keeps(Safeguard::Witnesses),
        ..data.full.shrunk_to(data.len_bytes())
    }
}

impl Shards {
    /// Works a column at a time, and checksums each cell while it is still in the processor's cache.
    pub fn encode(pool: &Pool, id: SegmentId, data: &Arc<Unsealed>) -> Self {
        let (geometry, coder) = (geometry_of(pool, data), Coder::of(data.full));
        let plan = coder.encoder();
        let mut parity: Vec<_> =
            (0..geometry.parity_shards).map(|_| Buffer::new(geometry.shard_bytes())).collect();
        let mut tails: Vec<_> =
            (0..geometry.shards()).map(|_| Buffer::zeroed(geometry.tail_bytes())).collect();
        let checkers: Vec<_> = (0..geometry.shards())
            .map(|shard| Checker::for_shard(pool.id(), pool.epoch, id, shard))
            .collect();

        let rows = parity.iter_mut().flat_map(|shard| shard.chunks_mut(geometry.row_bytes));
        let mut rows: Vec<_> = rows.map(|row| row.chunks_mut(CELL_BYTES)).collect();
        let mut escapes = vec![Escape::NONE; plan.outputs().len()];
        data.read_padded(geometry.capacity_bytes(), |bytes| {
            for column in 0..geometry.columns() {
                let cell = |&row| coder.cell(geometry, row, column);
                let input =
                    |row| Cell { bytes: &bytes[geometry.segment_range(cell(row))], escape: Escape::NONE };
                let inputs: Vec<_> = plan.inputs().iter().map(input).collect();
                let output = |row| {
                    let cell = cell(row);
                    let at =
                        (cell.shard - geometry.data_shards) * geometry.rows + cell.index / geometry.columns();
                    rows[at].next().expect("a row has a cell in every column")
                };
                let mut outputs: Vec<_> = plan.outputs().iter().map(output).collect();
                plan.run(&inputs, &mut outputs, &mut escapes);

                let outputs = outputs.iter().zip(&escapes).map(|(bytes, &escape)| Cell { bytes, escape });
                for (row, content) in
                    plan.outputs().iter().zip(outputs).chain(plan.inputs().iter().zip(inputs))
                {
                    let index = cell(row).index;
                    let check = checkers[row.shard].check(index, content);
                    check.store(&mut tails[row.shard], index);
                    // Not copied from that table later, when one flipped bit would spoil every witness as well.
                    for (number, holder) in geometry.witness_holders(row.shard).enumerate() {
                        WitnessTable::record(geometry, &mut tails[holder], number, index, check.into());
                    }
                }
            }
        });
        for (tail, checker) in tails.iter_mut().zip(checkers) {
            WitnessTable::finish_all(geometry, checker, tail);
        }
        Self {
            id,
            geometry,
            epoch: pool.epoch,
            data: data.clone(),
            parity: Arc::new(parity),
            tails: Arc::new(tails),
        }
    }

    pub fn name(&self, shard: usize) -> FileName {
        FileName::Shard { epoch: self.epoch, segment: self.id, shard: shard as u8 }
    }

    /// A write that gives each of `homes` its own shard.
    pub fn at_home(
        &self,
        homes: Homes,
        if_full: IfFull,
    ) -> impl Fn(&Member, &Directory) -> io::Result<()> + use<> {
        let shards = self.clone();
        move |member, directory| {
            let shard = homes.shard(member.slot).expect("only homes are asked");
            match if_full {
                IfFull::InBallast => shards.write(shard, |name, parts| directory.install_vital(name, parts)),
                // What little room it finds is for deleting files.
                IfFull::Nowhere if member.is_full() => Err(io::ErrorKind::StorageFull.into()),
                IfFull::Nowhere => shards.install(shard, directory),
            }
        }
    }

    /// A write that gives each member the same shard.
    pub fn as_spare(&self, shard: usize) -> impl Fn(&Member, &Directory) -> io::Result<()> + use<> {
        let shards = self.clone();
        move |_, directory| shards.install(shard, directory)
    }

    fn install(&self, shard: usize, directory: &Directory) -> io::Result<()> {
        self.write(shard, |name, parts| directory.install(name, parts, write_access(self.geometry)))
    }

    fn write(
        &self,
        shard: usize,
        write: impl FnOnce(FileName, &[&[u8]]) -> io::Result<()>,
    ) -> io::Result<()> {
        let Geometry { data_shards, row_bytes, .. } = self.geometry;
        self.data.read_padded(self.geometry.capacity_bytes(), |data| {
            let mut parts: Vec<&[u8]> = match shard.checked_sub(data_shards) {
                None => data.chunks(row_bytes).skip(shard).step_by(data_shards).collect(),
                Some(parity) => vec![&self.parity[parity]],
            };
            parts.push(&self.tails[shard]);
            write(self.name(shard), &parts)
        })
    }
}

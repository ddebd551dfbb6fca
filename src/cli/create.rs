//! `hadafs create`.

use std::collections::HashSet;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;

use super::output::{self, count, shell_word, shown};
use super::status::text;
use super::{Exit, Result, args, paths};
use crate::format::Origin;
use crate::member::Posix;
use crate::pool::{self, CreateOptions, Created};
use crate::store::Waste;
use crate::text::size;

pub fn run(arguments: &args::Create) -> Result<Exit> {
    let dirs = paths::resolve_all(&arguments.dirs)?;
    let &args::Create { data, parity, segment_size: segment_bytes, .. } = arguments;
    let Created { origin: Origin { pool, full }, member_bytes } =
        pool::create(Arc::new(Posix), &dirs, &CreateOptions { data, parity, segment_bytes })?;
    let spread =
        if dirs.len() > full.shards() { format!(" over {} members", dirs.len()) } else { String::new() };
    output::print(&format!(
        "Created pool {pool}: {}+{parity}{spread}, in segments of {}. Any {} can be lost.\n\
         Mount it with: hadafs mount {} MOUNTPOINT\n",
        full.data_shards,
        size(full.capacity_bytes() as u64),
        count(parity, "member"),
        shell_word(&shown(&dirs[0])),
    ))?;
    let Waste { unusable_bytes, lacking_bytes } = Waste::of(&member_bytes, full.shards());
    if let Some(line) = text::waste(unusable_bytes.iter().sum(), lacking_bytes) {
        output::print(&(line + "\n"))?;
    }
    let mut devices = HashSet::new();
    if dirs.iter().filter_map(|dir| dir.metadata().ok()).any(|metadata| !devices.insert(metadata.dev())) {
        output::print(
            "Some members share a filesystem, so one failed disk would take more than one of them.\n",
        )?;
    }
    Ok(Exit::Done)
}

//! Runs that start from a pool which the release of format version 1 wrote.

use std::collections::BTreeMap;
use std::io::IoSlice;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::rc::Rc;

use super::{Promise, Run, Shape, options};
use crate::format::{FileName, Label};
use crate::fs::Fs;
use crate::member::{Access, Host};
use crate::store::Options;
use crate::testing::disk::SimHost;
use crate::testing::simulator::found::Found;
use crate::testing::simulator::{Verdict, ensure};

type Files = BTreeMap<String, Vec<u8>>;

/// One of the pools in `tests/pools/v1/small`.
pub struct Frozen {
    name: &'static str,
    members: Vec<Files>,
    expected: Files,
}

fn read_files(dir: &Path) -> Files {
    let entries = std::fs::read_dir(dir).unwrap().map(Result::unwrap);
    entries
        .map(|entry| (entry.file_name().into_string().unwrap(), std::fs::read(entry.path()).unwrap()))
        .collect()
}

/// Where the pool remembers a member.
fn path(slot: usize) -> PathBuf {
    format!("/mnt/disk{slot}/member").into()
}

impl Frozen {
    pub fn unpack(name: &'static str) -> Frozen {
        let top = tempfile::tempdir().unwrap();
        let archive = format!("{}/tests/pools/v1/small/{name}.tar.xz", env!("CARGO_MANIFEST_DIR"));
        let status = Command::new("tar").arg("-C").arg(top.path()).arg("-xf").arg(&archive).status();
        assert!(status.unwrap().success(), "tar cannot unpack {archive}");
        let dirs = (0..).map(|slot| top.path().join(format!("disk{slot}/member")));
        let members = dirs.take_while(|dir| dir.exists()).map(|dir| read_files(&dir)).collect();
        Frozen { name, members, expected: read_files(&top.path().join("expected")) }
    }

    fn load(&self, host: &SimHost) {
        for (slot, files) in self.members.iter().enumerate() {
            assert!(Label::is_outdated(&files["label"]));
            host.create_dir(&path(slot)).unwrap();
            let dir = host.open_dir(&path(slot)).unwrap();
            for (name, bytes) in files {
                let file = dir.create(name, Access::Buffered).unwrap();
                assert_eq!(file.write_at(&[IoSlice::new(bytes)], 0).unwrap(), bytes.len());
                file.sync().unwrap();
            }
            dir.sync().unwrap();
        }
    }

    fn last_counter(&self) -> Option<u32> {
        let names = self.members.iter().flat_map(Files::keys);
        names.filter_map(|name| Some(FileName::parse(name)?.epoch()?.counter)).max()
    }
}

impl Run {
    /// The pool is not mounted yet. With an odd seed its members ignore directory syncs.
    pub fn thaw(frozen: &Frozen, seed: u64) -> Verdict<Run> {
        let (host, paths) = (SimHost::new(seed), Vec::from_iter((0..frozen.members.len()).map(path)));
        frozen.load(&host);
        paths.iter().for_each(|path| host.ignore_directory_syncs(path, seed % 2 == 1));

        let changes = host.changes();
        let fs = Fs::open(host.clone(), &paths, Options { read_only: true, ..options() })?;
        let (state, status) = (Found::read(&fs)?.into_state(), fs.store().progress());
        fs.close()?;
        ensure(host.changes() == changes, || "a read-only mount wrote".into())?;
        let files =
            state.names.iter().map(|((_, name), ino)| (name.to_str().unwrap(), &state.nodes[ino].bytes));
        let expected = frozen.expected.iter().map(|(name, bytes)| (name.as_str(), bytes));
        ensure(files.eq(expected), || format!("{} does not hold what was written to it", frozen.name))?;

        // A converted pool's shards are filed, if there are enough.
        let options = Options { bucket_shards: 2, ..options() };
        let promise = Promise {
            used_inodes: state.inodes().collect(),
            states: vec![Rc::new(state)],
            last_old_counter: frozen.last_counter(),
            ..Promise::new(Shape(status.data_shards, status.parity_shards), paths)
        };
        let mut run = Run::new(options, (host, promise), !seed);
        run.story.push(format!("the frozen {}, seed {seed}", frozen.name));
        Ok(run)
    }

    /// The members whose label the old release would accept.
    pub fn unconverted(&self) -> Vec<&Path> {
        let is_outdated = |path: &&Path| {
            self.host.names(path).contains(&"label".into())
                && Label::is_outdated(&self.host.read_file(path, "label"))
        };
        self.promise.homes.iter().map(|homes| homes[0].path.as_path()).filter(is_outdated).collect()
    }

    /// The old release must find nothing in those members that it would misread, or take for garbage.
    pub(super) fn check_conversion(&mut self) -> Verdict {
        let Some(last_old_counter) = self.promise.last_old_counter else { return Ok(()) };
        let is_new = |name: &FileName| {
            !matches!(name, FileName::Claim(_))
                && name.epoch().is_some_and(|epoch| epoch.counter > last_old_counter)
        };
        let unconverted = self.unconverted();
        for path in &unconverted {
            let new = self.host.names(path).iter().filter_map(|name| FileName::parse(name)).find(is_new);
            ensure(new.is_none(), || format!("{} has an old label, and {new:?}", path.display()))?;
        }
        self.tally.half_converted += u64::from((1..self.promise.homes.len()).contains(&unconverted.len()));
        Ok(())
    }
}

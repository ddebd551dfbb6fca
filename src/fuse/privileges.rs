//! Deciding whether set-ID bits are cleared, in the cases where the kernel's request does not say.

use std::num::NonZeroUsize;
use std::sync::Arc;

use fuser::{INodeNo, Request};
use lru::LruCache;
use parking_lot::Mutex;

use super::caller::{is_in_group, is_root};
use super::kernel::Kernel;
use crate::fs::{Fs, Ino, Kind, NewNode, Result};

/// Far more than the threads that can be between a removal and its SETATTR at one time.
const REMEMBERED_REMOVALS: NonZeroUsize = NonZeroUsize::new(256).unwrap();
const SET_GID: u16 = libc::S_ISGID as u16;
const RUNS_AS_GROUP: u16 = SET_GID | libc::S_IXGRP as u16;

pub struct Privileges {
    fs: Arc<Fs>,
    kernel: Kernel,
    /// For each of root's threads that has just removed a file's capabilities, that file.
    capability_removals: Mutex<LruCache<u32, INodeNo>>,
}

impl Privileges {
    pub fn new(fs: Arc<Fs>, kernel: Kernel) -> Privileges {
        Privileges { fs, kernel, capability_removals: Mutex::new(LruCache::new(REMEMBERED_REMOVALS)) }
    }

    /// Call it when a request removes a file's capabilities.
    pub fn note_capability_removal(&self, request: &Request, ino: INodeNo) {
        if is_root(request) {
            self.capability_removals.lock().put(request.pid(), ino);
        }
    }

    /// Whether this caller's last removal was from this file. It is then forgotten.
    pub fn take_capability_removal(&self, request: &Request, ino: INodeNo) -> bool {
        self.capability_removals.lock().pop(&request.pid()) == Some(ino)
    }

    /// Whether a SETATTR that sets nothing clears the set-ID bits.
    ///
    /// `chown(-1, -1)` arrives like that, and clears them if the caller could have done so. But the kernel sends the
    /// same just after it has removed a file's capabilities for a write, and root's write keeps them.
    pub fn empty_change_clears_set_id(
        &self,
        request: &Request,
        ino: INodeNo,
        follows_removal: bool,
    ) -> Result<bool> {
        if is_root(request) {
            return Ok(!follows_removal);
        }
        Ok(request.uid() == Some(self.fs.attributes().get(Ino(ino.0))?.uid))
    }

    /// A file takes the group of a set-group-ID directory, and nobody outside that group may make a program that
    /// runs as it. Old kernels leave this rule to the filesystem.
    pub fn without_forbidden_set_gid<'a>(
        &self,
        request: &Request,
        directory: INodeNo,
        node: NewNode<'a>,
    ) -> Result<NewNode<'a>> {
        let runs_as_group = node.kind != Kind::Directory && node.permissions & RUNS_AS_GROUP == RUNS_AS_GROUP;
        if !runs_as_group || self.kernel.strips_set_gid() || is_root(request) {
            return Ok(node);
        }
        let parent = self.fs.attributes().get(Ino(directory.0))?;
        let is_outsider = parent.permissions & SET_GID != 0 && !is_in_group(request, parent.gid);
        Ok(if is_outsider { NewNode { permissions: node.permissions & !SET_GID, ..node } } else { node })
    }
}

//! POSIX ACLs. The kernel enforces them; we keep them in step with the mode and hand them down.
//!
//! They are stored as Linux passes them: a version, then a tag, permissions and an id for each entry.

use super::edit::Edit;
use super::error::corrupt;
use super::record::Inode;
use super::{Fs, Result, key};

/// The extended attribute that holds an inode's own ACL.
pub const ACCESS_ACL: &[u8] = b"system.posix_acl_access";
/// The extended attribute that holds what a directory hands down.
pub const DEFAULT_ACL: &[u8] = b"system.posix_acl_default";

const VERSION: [u8; 4] = 2u32.to_le_bytes();
const OWNER: u8 = 0x01;
const NAMED_USER: u8 = 0x02;
const GROUP: u8 = 0x04;
const NAMED_GROUP: u8 = 0x08;
const MASK: u8 = 0x10;
const OTHERS: u8 = 0x20;

/// Where an entry keeps the low bytes of its first two fields. The high bytes are zero.
const TAG: usize = 0;
const PERMISSIONS: usize = 2;

/// A valid ACL.
pub struct Acl {
    entries: Vec<[u8; 8]>,
    /// The entries that a mode's three digits stand for, each with the digit's shift.
    digits: [(usize, u16); 3],
}

impl Acl {
    pub fn decode(value: &[u8]) -> Option<Acl> {
        let (entries, []) = value.strip_prefix(&VERSION)?.as_chunks::<8>() else { return None };
        let is_named = |tag| tag == NAMED_USER || tag == NAMED_GROUP;
        let is_entry = |entry: &[u8; 8]| {
            matches!(entry, [OWNER | NAMED_USER | GROUP | NAMED_GROUP | MASK | OTHERS, 0, 0..=7, 0, ..])
        };
        let is_ordered = entries.is_sorted_by(|a, b| a[TAG] < b[TAG] || a[TAG] == b[TAG] && is_named(a[TAG]));
        let find = |tag| entries.iter().position(|entry| entry[TAG] == tag);
        let lacks_mask = find(MASK).is_none() && entries.iter().any(|entry| is_named(entry[TAG]));
        let digits = [(find(OWNER)?, 6), (find(MASK).unwrap_or(find(GROUP)?), 3), (find(OTHERS)?, 0)];
        (entries.iter().all(is_entry) && is_ordered && !lacks_mask)
            .then(|| Acl { entries: entries.to_vec(), digits })
    }

    fn encode(&self) -> Vec<u8> {
        [&VERSION, self.entries.as_flattened()].concat()
    }

    /// Whether a mode says as much.
    pub fn is_plain_mode(&self) -> bool {
        self.entries.len() == self.digits.len()
    }

    /// The nine permission bits of the mode that goes with it.
    pub fn permissions(&self) -> u16 {
        self.digits.iter().map(|&(entry, shift)| u16::from(self.entries[entry][PERMISSIONS]) << shift).sum()
    }

    fn set_permissions(&mut self, permissions: u16) {
        for (entry, shift) in self.digits {
            self.entries[entry][PERMISSIONS] = (permissions >> shift & 7) as u8;
        }
    }
}

impl Fs {
    fn find_acl(&self, inode: &Inode, name: &[u8]) -> Result<Option<Acl>> {
        let Some(value) = self.find_xattr(inode, name)? else { return Ok(None) };
        Ok(Some(Acl::decode(&value).ok_or_else(|| corrupt(format_args!("an ACL of {}", inode.ino)))?))
    }

    /// Applies a directory's default ACL to a new inode. Returns whether there is one.
    pub(super) fn inherit_acls(&self, edit: &mut Edit, inode: &mut Inode, parent: &Inode) -> Result<bool> {
        let Some(mut acl) = self.find_acl(parent, DEFAULT_ACL)? else { return Ok(false) };
        if inode.is_directory() {
            edit.add_xattr(inode, DEFAULT_ACL, &acl.encode());
        }
        inode.permissions &= acl.permissions() | !0o777;
        acl.set_permissions(inode.permissions);
        if !acl.is_plain_mode() {
            edit.add_xattr(inode, ACCESS_ACL, &acl.encode());
        }
        Ok(true)
    }

    /// Carries a change of mode into the inode's ACL.
    pub(super) fn fit_acl_to_mode(&self, edit: &mut Edit, inode: &Inode) -> Result<()> {
        if let Some(mut acl) = self.find_acl(inode, ACCESS_ACL)? {
            acl.set_permissions(inode.permissions);
            edit.changes.put(&key::xattr(inode.ino, ACCESS_ACL), &acl.encode());
        }
        Ok(())
    }
}

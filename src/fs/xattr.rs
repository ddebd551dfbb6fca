//! Extended attributes: one key each, with the value as it was given.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

use bytes::Bytes;
use rustix::io::Errno;

use super::acl::{ACCESS_ACL, Acl, DEFAULT_ACL};
use super::edit::Edit;
use super::error::require;
use super::key::{self, Parsed};
use super::record::{Inode, Time};
use super::space::ENTRY_BYTES;
use super::{Fs, Ino, Kind, MAX_NAME_BYTES, MAX_XATTR_BYTES, Result, SetId, XattrMode};

const NAMESPACES: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];

impl Edit {
    /// Adds an attribute that the inode does not have. The caller saves the inode.
    pub(super) fn add_xattr(&mut self, inode: &mut Inode, name: &[u8], value: &[u8]) {
        inode.xattr_list_bytes = inode.xattr_list_bytes.saturating_add(name.len() as u32 + 1);
        self.changes.put(&key::xattr(inode.ino, name), value);
    }

    /// Removes an attribute that the inode has. The caller saves the inode.
    pub(super) fn remove_xattr(&mut self, inode: &mut Inode, name: &[u8]) {
        inode.xattr_list_bytes = inode.xattr_list_bytes.saturating_sub(name.len() as u32 + 1);
        self.changes.delete(&key::xattr(inode.ino, name));
    }
}

impl Fs {
    /// The value of an extended attribute.
    pub fn xattr(&self, ino: Ino, name: &OsStr) -> Result<Bytes> {
        let name = check_name(name)?;
        Ok(self.find_xattr(&self.inode(ino)?, name)?.ok_or(Errno::NODATA)?)
    }

    /// The names of an inode's extended attributes, sorted.
    pub fn xattr_names(&self, ino: Ino) -> Result<Vec<OsString>> {
        let _locked = self.locks.read(ino);
        if self.inode(ino)?.xattr_list_bytes == 0 {
            return Ok(Vec::new());
        }
        Ok(self.take_entries(&mut key::xattrs(ino), MAX_XATTR_BYTES, |_, parsed, _| match parsed {
            Parsed::Xattr(_, name) => {
                check_name(OsStr::from_bytes(name)).ok().map(|_| OsStr::from_bytes(name).into())
            }
            _ => None,
        })?)
    }

    /// Sets an extended attribute. An access ACL also sets the mode, and then `set_gid` applies to that bit.
    pub fn set_xattr(
        &self,
        ino: Ino,
        name: &OsStr,
        value: &[u8],
        mode: XattrMode,
        set_gid: SetId,
    ) -> Result<()> {
        let name = check_name(name)?;
        require(value.len() <= MAX_XATTR_BYTES, Errno::TOOBIG)?;
        let _room = self.admit(0, ENTRY_BYTES + name.len() + value.len())?;
        let (_locked, mut inode) = self.lock_inode(ino)?;
        let exists = self.find_xattr(&inode, name)?.is_some();
        require(mode != XattrMode::Create || !exists, Errno::EXIST)?;
        require(mode != XattrMode::Replace || exists, Errno::NODATA)?;
        let mut is_needed = true;
        if name == ACCESS_ACL || name == DEFAULT_ACL {
            require(inode.kind != Kind::Symlink, Errno::OPNOTSUPP)?;
            require(name == ACCESS_ACL || inode.is_directory(), Errno::ACCESS)?;
            let acl = Acl::decode(value).ok_or(Errno::INVAL)?;
            if name == ACCESS_ACL {
                let cleared = if set_gid == SetId::Clear { libc::S_ISGID as u16 } else { 0 };
                inode.permissions = inode.permissions & !(0o777 | cleared) | acl.permissions();
                is_needed = !acl.is_plain_mode();
            }
        }
        let mut edit = Edit::default();
        if exists {
            edit.remove_xattr(&mut inode, name);
        }
        if is_needed {
            edit.add_xattr(&mut inode, name, value);
        }
        // Past this, nothing could list them.
        require(inode.xattr_list_bytes as usize <= MAX_XATTR_BYTES, Errno::NOSPC)?;
        inode.ctime = Time::now();
        edit.save(&inode);
        Ok(self.apply(edit)?)
    }

    /// Removes an extended attribute. Works in a full pool.
    pub fn remove_xattr(&self, ino: Ino, name: &OsStr) -> Result<()> {
        let name = check_name(name)?;
        let (_locked, mut inode) = self.lock_inode(ino)?;
        if self.find_xattr(&inode, name)?.is_none() {
            // The kernel sets an empty ACL by removing it.
            return require(name == ACCESS_ACL || name == DEFAULT_ACL, Errno::NODATA);
        }
        let mut edit = Edit::default();
        edit.remove_xattr(&mut inode, name);
        inode.ctime = Time::now();
        edit.save(&inode);
        Ok(self.apply(edit)?)
    }

    pub(super) fn find_xattr(&self, inode: &Inode, name: &[u8]) -> Result<Option<Bytes>> {
        if inode.xattr_list_bytes == 0 {
            return Ok(None);
        }
        Ok(self.index.get(&key::xattr(inode.ino, name))?)
    }
}

fn check_name(name: &OsStr) -> Result<&[u8]> {
    let name = name.as_bytes();
    require((1..=MAX_NAME_BYTES).contains(&name.len()), Errno::RANGE)?;
    if name != ACCESS_ACL && name != DEFAULT_ACL {
        let rest = NAMESPACES.iter().find_map(|prefix| name.strip_prefix(*prefix)).ok_or(Errno::OPNOTSUPP)?;
        require(!rest.is_empty() && !rest.contains(&0), Errno::INVAL)?;
    }
    Ok(name)
}

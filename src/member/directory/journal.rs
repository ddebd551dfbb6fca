//! Appending to a member's journal file, the one kind of file that is written under its final name.

use std::io;
use std::sync::Arc;

use parking_lot::Mutex;

use super::install::exists;
use super::{Ballast, Installer};
use crate::format::FileName;
use crate::member::disk::{Access, File};
use crate::member::retry::{self, uninterrupted};

/// An append came so late that the pool had moved on to another file. The member is not at fault.
#[derive(Debug, thiserror::Error)]
#[error("{0} is no longer in use")]
pub struct Superseded(FileName);

impl Superseded {
    pub fn is(error: &io::Error) -> bool {
        error.get_ref().is_some_and(|inner| inner.is::<Self>())
    }
}

#[derive(Default)]
pub struct Appender {
    open: Mutex<Option<(FileName, Arc<dyn File>)>>,
    /// The files that are being written at this moment.
    writing: Mutex<Vec<FileName>>,
}

impl Appender {
    pub fn append(
        &self,
        installer: Installer<'_>,
        ballast: &Ballast,
        name: FileName,
        offset: u64,
        parts: &[&[u8]],
    ) -> io::Result<()> {
        self.writing.lock().push(name);
        let appended = match offset {
            0 => self.begin(installer, ballast, name, parts),
            _ => self.write(installer, name, offset, parts),
        };
        self.writing.lock().retain(|other| *other != name);
        appended
    }

    pub fn is_being_written(&self, name: FileName) -> bool {
        self.writing.lock().contains(&name)
    }

    pub fn close_if(&self, test: impl FnOnce(FileName) -> bool) {
        let _closed_outside_the_lock = self.open.lock().take_if(|(open, _)| test(*open));
    }

    fn begin(
        &self,
        installer: Installer<'_>,
        ballast: &Ballast,
        name: FileName,
        parts: &[&[u8]],
    ) -> io::Result<()> {
        let text = name.to_string();
        ballast.write_vital(installer, name, parts, || {
            let file = installer
                .change_names(|dir, names| dir.create(&text, Access::Direct).inspect(|_| names.add(name)))?;
            self.keep_open(name, file);
            match self.write(installer, name, 0, parts) {
                Err(error) if retry::is_full(&error) => {
                    self.close_if(|open| open == name);
                    installer.unlink(name).and(Err(error))
                }
                written => written,
            }
        })?;
        // A file that was made out of ballast is not open yet.
        if self.file(name).is_none() {
            self.keep_open(name, installer.handle.call(|dir| dir.open_for_writing(&text, Access::Direct))?);
        }
        Ok(())
    }

    fn write(
        &self,
        installer: Installer<'_>,
        name: FileName,
        offset: u64,
        parts: &[&[u8]],
    ) -> io::Result<()> {
        let Installer { handle, guard, .. } = installer;
        guard.check_fence()?;
        let file = self.file(name).ok_or_else(|| io::Error::other(Superseded(name)))?;
        retry::write_fully(&*file, parts, offset)?;
        uninterrupted(|| file.sync())?;
        if offset == 0 {
            installer.sync_name(name)?;
        }
        if !handle.call(|dir| exists(dir, &name.to_string()))? {
            // The listing shows whether it was we who removed it.
            guard.audit(handle)?;
            return Err(io::Error::other(Superseded(name)));
        }
        guard.verify(handle)
    }

    /// A file that is begun late does not displace a newer one.
    fn keep_open(&self, name: FileName, file: Arc<dyn File>) {
        let mut open = self.open.lock();
        let _closed_outside_the_lock = match open.as_ref().is_some_and(|(newer, _)| *newer > name) {
            true => Some((name, file)),
            false => open.replace((name, file)),
        };
        drop(open);
    }

    fn file(&self, name: FileName) -> Option<Arc<dyn File>> {
        self.open.lock().as_ref().filter(|(open, _)| *open == name).map(|(_, file)| file.clone())
    }
}

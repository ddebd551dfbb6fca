//! Checking that directories are fit to become members.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::error::{Error, Refusal, Result};
use crate::format::{FileName, Incarnation, MemberRecord};
use crate::member::disk::Dir;
use crate::member::{Access, Host, Survey, Unfit};
use crate::text::printable;

/// An empty or absent directory, and the filesystem that it is on.
pub struct Blank {
    survey: Survey,
    pub device: u64,
    pub free_bytes: u64,
}

impl Blank {
    /// Fails unless each is blank, and a directory of its own. It writes nothing.
    pub fn inspect_all(host: &dyn Host, dirs: &[PathBuf]) -> Result<Vec<Self>> {
        let blanks = dirs.iter().map(|dir| Self::inspect(host, dir)).collect::<Result<Vec<_>>>()?;
        // Bind mounts give one directory two paths.
        let mut seen = BTreeMap::new();
        for Survey { path, path_stat, .. } in blanks.iter().map(|blank| &blank.survey) {
            if let Some(twin) =
                path_stat.directory.and_then(|stat| seen.insert((stat.device, stat.inode), path))
            {
                return Err(Refusal::SameDirectory { path: path.clone(), twin: twin.clone() }.into());
            }
        }
        Ok(blanks)
    }

    fn inspect(host: &dyn Host, path: &Path) -> Result<Self> {
        let io_error = |source| Error::Io { path: path.to_owned(), source };
        let survey = Survey::take(host, path).map_err(io_error)?;
        let content =
            survey.stranger.as_ref().map(printable).or(survey.files.first().map(FileName::to_string));
        if let Some(name) = content {
            return Err(Error::Refused(match survey.label {
                Ok(_) => Refusal::AlreadyMember(survey.path),
                Err(_) => Refusal::NotEmpty { path: survey.path, entry: name },
            }));
        }
        let nearest = path.ancestors().find_map(|dir| host.open_dir(dir).ok());
        let dir = nearest.ok_or_else(|| io_error(io::ErrorKind::NotFound.into()))?;
        Ok(Self {
            survey,
            device: dir.stat().map_err(io_error)?.device,
            free_bytes: dir.free_bytes().map_err(io_error)?,
        })
    }

    /// Makes each directory if it is absent, and fails unless a file can be made in it.
    pub fn probe_all(host: &dyn Host, blanks: Vec<Self>) -> Result<Vec<Self>> {
        for path in blanks.iter().map(Self::path) {
            let name = FileName::Temporary(host.random(), None).to_string();
            let probe = |dir: Arc<dyn Dir>| {
                dir.create(&name, Access::Buffered).map(drop).and_then(|()| dir.remove(&name))
            };
            if let Err(error) = host.create_dir(path).and_then(|()| host.open_dir(path)).and_then(probe) {
                return Err(Refusal::Unfit {
                    path: path.to_owned(),
                    why: Unfit::Unwritable(error.to_string()),
                }
                .into());
            }
        }
        Ok(blanks)
    }

    pub fn path(&self) -> &Path {
        &self.survey.path
    }

    pub fn record(&self, incarnation: Incarnation) -> MemberRecord {
        MemberRecord {
            incarnation,
            path: Some(self.survey.path.clone()),
            mount_point: self.survey.path_stat.mount_point.clone(),
            errors: Default::default(),
        }
    }
}

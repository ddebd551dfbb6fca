//! Finding a daemon and asking it things. A client makes one request.

use std::io;
use std::time::Duration;

use super::protocol::{Channel, Hello, Job, MAX_REPLY_BYTES, Reply, Request};
use super::socket::{Address, own_uid};
use super::{Mount, MountTable, Report};
use crate::store::Status;

/// How long a daemon may be silent, when it is the one that we want.
const PATIENCE: Duration = Duration::from_secs(20);
/// The same while we search, so that some other pool's stopped daemon cannot hold us up.
const SEARCH_PATIENCE: Duration = Duration::from_millis(400);

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("it was mounted by user {0}. Run the command as that user or as root.")]
    NotOwner(u32),
    #[error("its daemon has no socket that can be seen from here. If it is dead, use umount.")]
    NoSocket,
    #[error("its daemon does not answer. Check whether the process is stopped.")]
    Silent,
    #[error("its daemon ended unexpectedly. See its log, and mount the pool again.")]
    Ended,
    #[error(
        "cannot understand its daemon ({0}). If hadafs was upgraded, use umount and mount the pool again."
    )]
    Garbled(String),
    #[error("cannot reach its daemon: {0}")]
    Io(io::Error),
    #[error("{0}")]
    Unreadable(String),
    #[error("{0}")]
    Refused(String),
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Error {
        use io::ErrorKind::{BrokenPipe, ConnectionReset, InvalidData, UnexpectedEof, WouldBlock};
        match error.kind() {
            WouldBlock => Error::Silent,
            UnexpectedEof | BrokenPipe | ConnectionReset => Error::Ended,
            InvalidData => Error::Garbled(error.to_string()),
            _ => Error::Io(error),
        }
    }
}

/// What became of a pool after it was unmounted. Either way, all is durable.
pub enum Released {
    Closed(Box<Status>),
    /// Another mount of it remains: here, if the daemon can see it.
    InUse(Option<String>),
}

pub struct Client {
    channel: Channel,
    pub hello: Hello,
}

impl Client {
    /// The daemon that serves `mount`, if it has a socket.
    pub fn for_mount(mount: &Mount) -> Result<Option<Client>, Error> {
        Client::for_mount_within(mount, PATIENCE)
    }

    /// The daemon of the mounted pool that has a member at `path`, given in printable form.
    pub fn for_member(table: &MountTable, path: &str) -> Option<Client> {
        // Anybody can mount something that claims the path.
        let pools =
            table.pools().filter(|mount| mount.owner_uid.is_none_or(|uid| uid == 0 || uid == own_uid()));
        let mut daemons = pools.filter_map(|mount| Client::for_mount_within(mount, SEARCH_PATIENCE).ok()?);
        daemons.find(|daemon| daemon.hello.member_paths.iter().any(|member| member == path))
    }

    /// The daemons that have this pool open, mounted or not. There can be several, for copies of a pool.
    pub fn for_pool(table: &MountTable, pool: &str) -> Vec<Client> {
        let mut uids = vec![0, own_uid()];
        if own_uid() == 0 {
            uids.extend(table.pools().filter_map(|mount| mount.owner_uid));
        }
        let credible_uids = |address: &Address| {
            let owner_uid = table.of_device(&address.device).and_then(|mount| mount.owner_uid);
            [0, own_uid(), owner_uid.unwrap_or(0)]
        };
        let addresses = Address::list(&uids).into_iter().filter(|address| address.pool == pool);
        addresses
            .filter_map(|address| Client::greet(&address, &credible_uids(&address), SEARCH_PATIENCE).ok()?)
            .collect()
    }

    fn for_mount_within(mount: &Mount, patience: Duration) -> Result<Option<Client>, Error> {
        let owner_uid = mount.owner_uid.unwrap_or(0);
        if own_uid() != 0 && own_uid() != owner_uid {
            return Err(Error::NotOwner(owner_uid));
        }
        let uids = [0, owner_uid];
        for address in Address::list(&uids).iter().filter(|address| address.device == mount.device) {
            // The kernel reuses a device number at once, while the daemon that had it may still be closing.
            if let Some(client) =
                Client::greet(address, &uids, patience)?.filter(|client| !client.hello.closing)
            {
                return Ok(Some(client));
            }
        }
        Ok(None)
    }

    fn greet(address: &Address, uids: &[u32], patience: Duration) -> Result<Option<Client>, Error> {
        let Some(stream) = address.connect(uids, patience)? else { return Ok(None) };
        let mut channel = Channel::new(stream, MAX_REPLY_BYTES);
        match channel.receive(Some(patience)).map_err(Error::from) {
            Ok(Reply::Hello(hello)) => Ok(Some(Client { channel, hello })),
            Ok(other) => Err(rejection(other)),
            Err(Error::Ended) => Ok(None),
            Err(error) => Err(error),
        }
    }

    pub fn status(mut self) -> Result<Report, Error> {
        self.channel.send(&Request::Status)?;
        match self.channel.receive(Some(PATIENCE))? {
            Reply::Report(report) => Ok(*report),
            other => Err(rejection(other)),
        }
    }

    pub fn run(mut self, job: Job, mut on_progress: impl FnMut(&Status)) -> Result<Report, Error> {
        self.channel.send(&Request::Run(job))?;
        loop {
            match self.channel.receive(Some(PATIENCE))? {
                Reply::Progress(status) => on_progress(&status),
                Reply::Report(report) => return Ok(*report),
                other => return Err(rejection(other)),
            }
        }
    }

    /// Call this before unmounting, and `release` after.
    pub fn hold(&mut self) -> Result<(), Error> {
        Ok(self.channel.send(&Request::Hold)?)
    }

    /// Waits until all is durable. The store's own deadlines bound the wait.
    pub fn release(mut self, insist: bool) -> Result<Released, Error> {
        match self.channel.send(&Request::Release { insist }).map_err(Error::from) {
            // A daemon that has ended in good order left its answer.
            Err(Error::Ended) => {}
            sent => sent?,
        }
        match self.channel.receive(None)? {
            Reply::Closed(status) => Ok(Released::Closed(status)),
            Reply::InUse(mount_point) => Ok(Released::InUse(mount_point)),
            other => Err(rejection(other)),
        }
    }
}

fn rejection(reply: Reply) -> Error {
    match reply {
        Reply::Error(message) => Error::Refused(message),
        Reply::Unreadable(message) => Error::Unreadable(message),
        _ => Error::Garbled("an unexpected reply".into()),
    }
}

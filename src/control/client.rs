//! Finding a daemon and sending it a request. Each connection carries one.

use std::thread;
use std::time::{Duration, Instant};

use rustix::io::Errno;

use super::protocol::{Channel, Hello, Job, MAX_REPLY_BYTES, Reply, Request};
use super::socket::{Address, own_uid};
use super::{ClientError, Mount, MountTable, Report};
use crate::fs::Defragmented;
use crate::store::Status;

/// How long to wait for each message from the daemon.
const TIMEOUT: Duration = Duration::from_secs(20);
/// The same while searching among all daemons, so that another pool's stopped daemon causes little delay.
const SEARCH_TIMEOUT: Duration = Duration::from_millis(400);
/// How long to wait for the kernel to disconnect the mount of a daemon that was just killed.
const DISCONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// How long to wait for a running daemon to make its socket, or to make it again after something deleted it.
const SOCKET_TIMEOUT: Duration = Duration::from_secs(3);
const SOCKET_INTERVAL: Duration = Duration::from_millis(20);

/// What became of a pool after it was unmounted. Either way, all is durable.
pub enum Released {
    Closed(Box<Status>),
    /// Another mount of it remains. This is its mount point, if the daemon can see it.
    InUse(Option<String>),
}

pub struct Client {
    channel: Channel,
    hello: Hello,
}

impl Client {
    /// The daemon that serves `mount`, or `None` if that daemon is dead or the mount has gone meanwhile.
    pub fn for_mount(mount: &Mount) -> Result<Option<Client>, ClientError> {
        let deadline = Instant::now() + SOCKET_TIMEOUT;
        loop {
            if let Some(daemon) = Client::for_mount_within(mount, TIMEOUT)? {
                return Ok(Some(daemon));
            } else if !mount.is_visible() || is_disconnected(mount) {
                return Ok(None);
            } else if Instant::now() > deadline {
                return Err(ClientError::NoSocket);
            }
            thread::sleep(SOCKET_INTERVAL);
        }
    }

    /// The daemon of the mounted pool that has a member at `path`, given in printable form.
    pub fn for_member(table: &MountTable, path: &str) -> Option<Client> {
        // Another user's mount is not trusted: its daemon could list any path as a member.
        let pools =
            table.pools().filter(|mount| mount.owner_uid.is_none_or(|uid| uid == 0 || uid == own_uid()));
        let mut daemons = pools.filter_map(|mount| Client::for_mount_within(mount, SEARCH_TIMEOUT).ok()?);
        daemons.find(|daemon| daemon.hello.member_paths.iter().any(|member| member == path))
    }

    /// The daemons that have this pool open, mounted or not. There can be several, for copies of a pool.
    pub fn for_pool(table: &MountTable, pool: &str) -> Vec<Client> {
        let mut uids = vec![0, own_uid()];
        if own_uid() == 0 {
            uids.extend(table.pools().filter_map(|mount| mount.owner_uid));
        }
        let trusted_uids = |address: &Address| {
            let owner_uid = table.of_device(&address.device).and_then(|mount| mount.owner_uid);
            [0, own_uid(), owner_uid.unwrap_or(0)]
        };
        let addresses = Address::list(&uids).into_iter().filter(|address| address.pool == pool);
        addresses
            .filter_map(|address| Client::greet(&address, &trusted_uids(&address), SEARCH_TIMEOUT).ok()?)
            .collect()
    }

    fn for_mount_within(mount: &Mount, timeout: Duration) -> Result<Option<Client>, ClientError> {
        let owner_uid = mount.owner_uid.unwrap_or(0);
        if own_uid() != 0 && own_uid() != owner_uid {
            return Err(ClientError::NotOwner { owner_uid });
        }
        let uids = [0, owner_uid];
        for address in Address::list(&uids).iter().filter(|address| address.device == mount.device) {
            // The kernel reuses a device number at once, while the daemon that had it may still be closing.
            if let Some(client) =
                Client::greet(address, &uids, timeout)?.filter(|client| !client.hello.closing)
            {
                return Ok(Some(client));
            }
        }
        Ok(None)
    }

    fn greet(address: &Address, uids: &[u32], timeout: Duration) -> Result<Option<Client>, ClientError> {
        let Some(stream) = address.connect(uids, timeout)? else { return Ok(None) };
        let mut channel = Channel::new(stream, MAX_REPLY_BYTES);
        match channel.receive(Some(timeout)).map_err(ClientError::from) {
            Ok(Reply::Hello(hello)) => Ok(Some(Client { channel, hello })),
            Ok(other) => Err(rejection(other)),
            Err(ClientError::Disconnected) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// What the daemon said when the connection was made.
    pub fn hello(&self) -> &Hello {
        &self.hello
    }

    pub fn status(mut self) -> Result<Report, ClientError> {
        self.channel.send(&Request::Status)?;
        match self.channel.receive(Some(TIMEOUT))? {
            Reply::Report(report) => Ok(*report),
            other => Err(rejection(other)),
        }
    }

    pub fn run(mut self, job: Job, mut on_progress: impl FnMut(&Status)) -> Result<Report, ClientError> {
        self.channel.send(&Request::Run(job))?;
        loop {
            match self.channel.receive(Some(TIMEOUT))? {
                Reply::Progress(status) => on_progress(&status),
                Reply::Report(report) => return Ok(*report),
                other => return Err(rejection(other)),
            }
        }
    }

    /// Takes one step. The store's own deadlines bound the wait.
    pub fn defragment(mut self, files: Vec<u64>, offset: u64) -> Result<Defragmented, ClientError> {
        self.channel.send(&Request::Defragment { files, offset })?;
        match self.channel.receive(None)? {
            Reply::Defragmented(step) => Ok(step),
            other => Err(rejection(other)),
        }
    }

    /// Call this before unmounting, and `release` after.
    pub fn hold(&mut self) -> Result<(), ClientError> {
        Ok(self.channel.send(&Request::Hold)?)
    }

    /// Waits until all is durable. The store's own deadlines bound the wait.
    pub fn release(mut self, insist: bool) -> Result<Released, ClientError> {
        match self.channel.send(&Request::Release { insist }).map_err(ClientError::from) {
            // A daemon that exited normally sent its reply first, and it can still be read.
            Err(ClientError::Disconnected) => {}
            sent => sent?,
        }
        match self.channel.receive(None)? {
            Reply::Closed(status) => Ok(Released::Closed(status)),
            Reply::InUse(mount_point) => Ok(Released::InUse(mount_point)),
            other => Err(rejection(other)),
        }
    }
}

fn rejection(reply: Reply) -> ClientError {
    match reply {
        Reply::Error(message) => ClientError::Refused(message),
        Reply::Unreadable(message) => ClientError::Unreadable(message),
        _ => ClientError::UnexpectedReply,
    }
}

/// Whether the kernel reports that the mount has lost its daemon. The call may hang, so it gets its own thread.
fn is_disconnected(mount: &Mount) -> bool {
    let point = mount.point.clone();
    let (sender, answer) = crossbeam_channel::bounded(1);
    // Unlike stat, statfs is never answered from a cache.
    thread::Builder::new().spawn(move || sender.send(rustix::fs::statfs(&point)).is_ok()).is_ok()
        && matches!(answer.recv_timeout(DISCONNECT_TIMEOUT), Ok(Err(Errno::NOTCONN | Errno::CONNABORTED)))
}

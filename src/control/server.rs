//! The daemon's end of the control socket. One thread accepts connections, and each connection has its own.

use std::io;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;

use super::jobs::Jobs;
use super::lifecycle::Lifecycle;
use super::protocol::{Channel, Hello, MAX_REQUEST_BYTES, Reply, Request};
use super::reporter::Reporter;
use super::socket::{self, Listener};
use super::{LostWrites, Mount, MountTable, Report, SaveError, ServerError, Wording};
use crate::fs::Fs;
use crate::store::{self, Status};
use crate::text::printable;

/// How long to wait for a client to send its request, or to read a reply.
const CLIENT_TIMEOUT: Duration = Duration::from_secs(5);
/// How often to check whether the pool has closed, while a client is unmounting it.
const CLOSED_CHECK_INTERVAL: Duration = Duration::from_millis(200);
/// How often to check that the socket's file still exists. Programs that tidy `/tmp` may delete it.
const SOCKET_CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// How long to wait, after an unmount, for the kernel to end the FUSE session.
const SESSION_END_TIMEOUT: Duration = Duration::from_secs(1);
/// How long to wait at exit for clients to be sent the outcome.
const LAST_REPLY_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Server {
    fs: Arc<Fs>,
    mount: Mount,
    wording: Wording,
    /// Asks the daemon to close the pool.
    stop: Box<dyn Fn() + Send + Sync>,
    reporter: Arc<Reporter>,
    jobs: Jobs,
    lifecycle: Arc<Lifecycle>,
    /// Changes when the socket has to be made again.
    socket_path: Mutex<PathBuf>,
}

impl Server {
    pub fn start(
        fs: Arc<Fs>,
        mount: Mount,
        wording: Wording,
        stop: impl Fn() + Send + Sync + 'static,
    ) -> Result<Arc<Server>, ServerError> {
        let server = Arc::new(Server {
            reporter: Reporter::new(fs.clone(), wording),
            jobs: Jobs::new(fs.clone(), wording),
            fs,
            mount,
            wording,
            stop: Box::new(stop),
            lifecycle: Arc::default(),
            socket_path: Mutex::default(),
        });
        let listener = server.listen()?;
        let acceptor = server.clone();
        thread::Builder::new().name("control".into()).spawn(move || acceptor.accept(listener))?;
        Ok(server)
    }

    /// From now on clients are told that the pool is closing, so that they wait for its lock.
    pub fn announce_closing(&self) {
        self.lifecycle.set_closing();
    }

    /// Sends the outcome to the clients that are waiting for it, and removes the socket.
    pub fn announce_closed(&self, outcome: Result<Status, &SaveError>) {
        // If this fails, the next client removes the file.
        let _ = std::fs::remove_file(&*self.socket_path.lock());
        self.lifecycle.set_closed(outcome.map_err(self.wording.save_error));
        self.lifecycle.wait_for_connections_to_end(LAST_REPLY_TIMEOUT);
    }

    fn listen(&self) -> Result<Listener, ServerError> {
        let listener = Listener::bind(&self.mount.device, &self.fs.store().pool_id().to_string())?;
        listener.set_timeout(SOCKET_CHECK_INTERVAL)?;
        *self.socket_path.lock() = listener.path().to_owned();
        Ok(listener)
    }

    fn accept(self: Arc<Self>, mut listener: Listener) {
        let mut is_failing = false;
        loop {
            let result = match listener.accept() {
                Ok(stream) => self.admit(stream).map_err(ServerError::Io),
                Err(error) if error.kind() != io::ErrorKind::WouldBlock => Err(error.into()),
                Err(_) if listener.path().exists() || self.lifecycle.is_closing() => Ok(()),
                Err(_) => self.listen().map(|fresh| listener = fresh),
            };
            if let Err(error) = &result {
                if !is_failing {
                    log::warn!("control socket: {}", (self.wording.server_error)(error));
                }
                // Running out of descriptors or threads must not make this a busy loop.
                thread::sleep(Duration::from_millis(10));
            }
            is_failing = result.is_err();
        }
    }

    fn admit(self: &Arc<Self>, stream: UnixStream) -> io::Result<()> {
        stream.set_write_timeout(Some(CLIENT_TIMEOUT))?;
        let uid = socket::peer_uid(&stream)?;
        let mut channel = Channel::new(stream, MAX_REQUEST_BYTES);
        if uid != 0 && uid != socket::own_uid() {
            return channel.send(&self.error_reply(&ServerError::NotOwner));
        }
        let Some(connection) = self.lifecycle.add_connection() else {
            return channel.send(&self.error_reply(&ServerError::TooManyConnections));
        };
        let server = self.clone();
        let serve = move || {
            if let Err(error) = server.serve(&mut channel) {
                log::debug!("control connection: {error}");
            }
            drop(connection);
        };
        thread::Builder::new().name("control-client".into()).spawn(serve).map(drop)
    }

    fn serve(&self, channel: &mut Channel) -> io::Result<()> {
        channel.send(&Reply::Hello(self.hello()))?;
        let mut request = channel.receive(Some(CLIENT_TIMEOUT));
        while let Ok(Request::Hold) = request {
            request = self.receive_after_hold(channel);
        }
        let reply = match request {
            Ok(Request::Status | Request::Hold) => self.report_reply(self.reporter.report()),
            Ok(Request::Run(job)) => {
                let show = |status| channel.send(&Reply::Progress(Box::new(status))).is_ok();
                self.job_reply(self.jobs.run(&job, show).map(|report| self.report_reply(report)))
            }
            Ok(Request::Defragment { files, offset }) => {
                self.job_reply(self.jobs.defragment(&files, offset).map(Reply::Defragmented))
            }
            Ok(Request::Release { insist }) => self.release(insist)?,
            Err(error) if error.kind() == io::ErrorKind::InvalidData => {
                self.error_reply(&ServerError::BadRequest(error))
            }
            Err(error) => return Err(error),
        };
        channel.send(&reply)
    }

    /// Waits for the `Release` that follows a `Hold`. With millions of cached inodes, the client's unmount call can
    /// outlast the daemon. So once the pool is closed, this acts as if the `Release` had arrived.
    fn receive_after_hold(&self, channel: &mut Channel) -> io::Result<Request> {
        loop {
            match channel.receive(Some(CLOSED_CHECK_INTERVAL)) {
                Err(error) if error.kind() != io::ErrorKind::WouldBlock => return Err(error),
                Err(_) if !self.lifecycle.is_closed() => {}
                Err(_) => return Ok(Request::Release { insist: false }),
                request => return request,
            }
        }
    }

    fn hello(&self) -> Hello {
        let (status, writing_back) = (self.fs.store().progress(), self.fs.writebacks().is_active());
        Hello {
            pid: std::process::id(),
            pool: status.pool,
            mount_point: printable(&self.mount.point),
            device: self.mount.device.clone(),
            member_paths: status.members.into_iter().filter_map(|member| member.path).collect(),
            closing: self.lifecycle.is_closing(),
            writing_back,
        }
    }

    fn job_reply(&self, outcome: Result<Reply, ServerError>) -> Reply {
        match outcome {
            Ok(reply) => reply,
            Err(ServerError::Store(_)) if self.lifecycle.is_closing() => {
                self.error_reply(&ServerError::Unmounted)
            }
            Err(error) => self.error_reply(&error),
        }
    }

    /// Answers a client that has unmounted, once everything is durable: by closing the pool if that was its last
    /// mount, and otherwise by a commit.
    fn release(&self, insist: bool) -> io::Result<Reply> {
        let table = MountTable::read().map_err(io::Error::other)?;
        let remaining = table.of_device(&self.mount.device);
        let is_closing = self.lifecycle.wait_for_closing(SESSION_END_TIMEOUT);
        let failure = |error| Reply::Error((self.wording.save_error)(&error));
        if !is_closing && insist && remaining.is_none() {
            (self.stop)();
        } else if !is_closing {
            match self.fs.sync() {
                Ok(()) => {
                    let in_use = Reply::InUse(remaining.map(|mount| printable(&mount.point)));
                    let lost_writes = LostWrites::find(&self.fs, self.wording);
                    return Ok(lost_writes.into_result().map_or_else(failure, |()| in_use));
                }
                // The daemon began to close meanwhile, so the outcome of that is the answer.
                Err(_) if self.lifecycle.is_closing() => {}
                Err(error) => return Ok(failure(SaveError::CommitFailed(error))),
            }
        }
        Ok(self.lifecycle.wait_until_closed().map_or_else(Reply::Error, |last| Reply::Closed(Box::new(last))))
    }

    fn report_reply(&self, report: Report) -> Reply {
        let mount_point = Some(printable(&self.mount.point));
        Reply::Report(Box::new(Report { pid: Some(std::process::id()), mount_point, ..report }))
    }

    fn error_reply(&self, error: &ServerError) -> Reply {
        let text = (self.wording.server_error)(error);
        match error {
            ServerError::Store(store::Error::Failed(_) | store::Error::Unreadable(_)) => {
                Reply::Unreadable(text)
            }
            _ => Reply::Error(text),
        }
    }
}

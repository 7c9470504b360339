//! Stands between a frontend and the daemon, which would wait for ever for the rest of a message.
//!
//! The daemon is connected to a private socket instead. It is passed whole messages that have been
//! [vetted](super::vet), at a bounded rate, and its answers are passed back.

use std::fs::File;
use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::{UnixListener, UnixStream};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::{Errno, retry_on_intr};
use rustix::net::{
    self, AddressFamily, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, ReturnFlags,
    SendAncillaryBuffer, SendAncillaryMessage, SendFlags, SocketAddrUnix, SocketFlags, SocketType,
};
use vhost::vhost_user::message::{MAX_ATTACHED_FD_ENTRIES as MAX_FILES, MAX_MSG_SIZE};

use super::vet;
use crate::limits::{FRONTEND_PATIENCE, REQUEST_BURST, REQUEST_INTERVAL};

/// The request, flags, and the length of the body.
const HEADER_BYTES: usize = 12;
const FILES_SPACE: usize = rustix::cmsg_space!(ScmRights(MAX_FILES));

/// A listener, and the one connection that waits on it. The daemon takes a socket in no other way.
pub(super) fn private_line() -> io::Result<(UnixListener, UnixStream)> {
    let socket = |flags| net::socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None);
    let (listener, line) =
        (socket(SocketFlags::CLOEXEC)?, socket(SocketFlags::CLOEXEC | SocketFlags::NONBLOCK)?);
    net::bind(&listener, &SocketAddrUnix::new_unnamed())?;
    // This has room for one, so the connection fails if anybody else has come first.
    net::listen(&listener, 0)?;
    net::connect(&line, &net::getsockname(&listener)?)?;
    Ok((listener.into(), line.into()))
}

/// Bounds the rate of requests, each of which may interrupt the device's owner.
pub(super) struct Pace {
    /// When the requests so far would have been over, had they come one each interval.
    paid_until: Instant,
}

impl Pace {
    pub(super) fn new() -> Self {
        Self { paid_until: Instant::now() }
    }

    pub(super) fn wait_for(&mut self, requests: u32) {
        let now = Instant::now();
        self.paid_until = self.paid_until.max(now) + REQUEST_INTERVAL * requests;
        std::thread::sleep((self.paid_until - now).saturating_sub(REQUEST_INTERVAL * REQUEST_BURST));
    }
}

pub(super) struct Screen<'a> {
    pub(super) frontend: &'a UnixStream,
    pub(super) daemon: UnixStream,
    /// Where the next frontend waits.
    pub(super) listener: &'a UnixListener,
    pub(super) pace: &'a mut Pace,
    pub(super) require_sealed_memory: bool,
}

impl Screen<'_> {
    /// Returns when either side has hung up, or the frontend has done wrong.
    pub(super) fn run(mut self) -> io::Result<()> {
        match self.pass_messages() {
            Err(error) if matches!(Errno::from_io_error(&error), Some(Errno::PIPE | Errno::CONNRESET)) => {
                Ok(())
            }
            other => other,
        }
    }

    fn pass_messages(&mut self) -> io::Result<()> {
        // QEMU may take long between connecting and speaking, so silence is a fault only if another waits.
        if !is_ready(self.frontend.as_fd(), PollFlags::IN, FRONTEND_PATIENCE)?
            && !is_first_readable(self.frontend.as_fd(), self.listener.as_fd())?
        {
            return Err(io::Error::other("it says nothing, and another is waiting"));
        }
        let mut buffer = [0; HEADER_BYTES + MAX_MSG_SIZE];
        loop {
            if is_first_readable(self.daemon.as_fd(), self.frontend.as_fd())? {
                let (bytes, _) = net::recv(&self.daemon, &mut buffer, RecvFlags::DONTWAIT)?;
                if bytes == 0 {
                    return Ok(());
                }
                send(self.frontend, &buffer[..bytes], &[])?;
            } else if is_ready(self.frontend.as_fd(), PollFlags::HUP, Duration::ZERO)? {
                // What it has left unread no longer matters, and could take long at our pace.
                return Ok(());
            } else {
                self.pace.wait_for(1);
                self.pass_request(&mut buffer)?;
            }
        }
    }

    fn pass_request(&self, buffer: &mut [u8]) -> io::Result<()> {
        let (mut files, deadline) = (Vec::new(), Instant::now() + FRONTEND_PATIENCE);
        let (header, rest) = buffer.split_at_mut(HEADER_BYTES);
        receive(self.frontend, header, &mut files, deadline)?;
        let [request, _, length] = [0, 1, 2].map(|index| u32::from_ne_bytes(header.as_chunks().0[index]));
        let body =
            rest.get_mut(..length as usize).ok_or_else(|| io::Error::other("a message is too long"))?;
        receive(self.frontend, body, &mut files, deadline)?;
        vet::check(request, body, &files, self.require_sealed_memory)?;
        send(&self.daemon, &buffer[..HEADER_BYTES + length as usize], &files)
    }
}

/// Fills `target`, and adds the descriptors that come with it to `files`.
fn receive(socket: &UnixStream, mut target: &mut [u8], files: &mut Vec<File>, by: Instant) -> io::Result<()> {
    while !target.is_empty() {
        if !is_ready(socket.as_fd(), PollFlags::IN, by.saturating_duration_since(Instant::now()))? {
            return Err(io::Error::other("it is stuck halfway through a message"));
        }
        let mut space = [MaybeUninit::uninit(); FILES_SPACE];
        let mut control = RecvAncillaryBuffer::new(&mut space);
        let flags = RecvFlags::DONTWAIT | RecvFlags::CMSG_CLOEXEC;
        let received = net::recvmsg(socket, &mut [IoSliceMut::new(target)], &mut control, flags)?;
        for message in control.drain() {
            if let RecvAncillaryMessage::ScmRights(descriptors) = message {
                files.extend(descriptors.map(File::from));
            }
        }
        if received.bytes == 0 {
            return Err(Errno::CONNRESET.into());
        }
        if files.len() > MAX_FILES || received.flags.contains(ReturnFlags::CTRUNC) {
            return Err(io::Error::other("a message has more descriptors than there is room for"));
        }
        target = &mut target[received.bytes..];
    }
    Ok(())
}

/// A socket that has room takes a message of this size whole.
fn send(socket: &UnixStream, bytes: &[u8], files: &[File]) -> io::Result<()> {
    let (mut space, files) =
        ([MaybeUninit::uninit(); FILES_SPACE], Vec::from_iter(files.iter().map(File::as_fd)));
    let mut control = SendAncillaryBuffer::new(&mut space);
    if !files.is_empty() {
        control.push(SendAncillaryMessage::ScmRights(&files));
    }
    let flags = SendFlags::DONTWAIT | SendFlags::NOSIGNAL;
    let is_sent = is_ready(socket.as_fd(), PollFlags::OUT, FRONTEND_PATIENCE)?
        && net::sendmsg(socket, &[IoSlice::new(bytes)], &mut control, flags)? == bytes.len();
    is_sent.then_some(()).ok_or_else(|| io::Error::other("it sends requests, and does not wait for answers"))
}

fn is_ready(socket: BorrowedFd<'_>, events: PollFlags, patience: Duration) -> io::Result<bool> {
    let patience = Timespec::try_from(patience).map_err(io::Error::other)?;
    Ok(retry_on_intr(|| poll(&mut [PollFd::new(&socket, events)], Some(&patience)))? > 0)
}

/// Waits until either is readable.
fn is_first_readable(first: BorrowedFd<'_>, second: BorrowedFd<'_>) -> io::Result<bool> {
    let mut both = [first, second].map(|socket| PollFd::from_borrowed_fd(socket, PollFlags::IN));
    retry_on_intr(|| poll(&mut both, None))?;
    Ok(!both[0].revents().is_empty())
}

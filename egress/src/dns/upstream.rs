//! Asks the real resolver. Each query has a socket of its own, so the kernel gives it a random port.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::AsRawFd;

use hickory_proto::op::Query;
use rustix::io::Errno;
use rustix::process::{Resource, getrlimit};
use tokio::io::{AsyncReadExt, AsyncWriteExt, Interest};
use tokio::net::{TcpStream, UdpSocket};
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::reply::{Asked, Heard, Reply};
use super::servers::Servers;
use super::{Framing, stream};
use crate::limits::{RESERVED_DESCRIPTORS, RETRY_AFTER};

/// Goes on until a server answers or all have failed, so the caller sets the deadline. A slow server is still
/// listened to while the next is asked.
pub async fn ask(servers: &Servers, question: &Query) -> Option<Reply> {
    let (mut untried, mut asking) = (servers.list(std::time::Instant::now()).into_iter(), JoinSet::new());
    loop {
        if let Some(server) = untried.next() {
            let question = question.clone();
            asking.spawn(async move { Some((server, ask_one(server, &question).await?)) });
        }
        match timeout(RETRY_AFTER, asking.join_next()).await {
            Ok(Some(Ok(Some((server, reply))))) => {
                servers.prefer(server);
                return Some(reply);
            }
            Ok(None) => return None,
            Ok(Some(_)) | Err(_) => {}
        }
    }
}

async fn ask_one(server: SocketAddr, question: &Query) -> Option<Reply> {
    for with_edns in [true, false] {
        let asked = Asked::new(question, with_edns)?;
        let heard = match over_udp(server, &asked).await.ok()? {
            Heard::Truncated => over_tcp(server, &asked).await.ok()?,
            heard => heard,
        };
        match heard {
            Heard::Reply(reply) => return Some(*reply),
            Heard::Puzzled => {}
            Heard::Stray | Heard::Truncated | Heard::Failed => break,
        }
    }
    None
}

async fn over_udp(server: SocketAddr, asked: &Asked) -> io::Result<Heard> {
    let any: IpAddr =
        if server.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = UdpSocket::bind((any, 0)).await?;
    spare_the_reserve(&socket)?;
    socket.connect(server).await?;
    let mut patience = RETRY_AFTER;
    loop {
        socket.send(&asked.bytes).await?;
        if let Ok(heard) = timeout(patience, listen(&socket, asked)).await {
            return heard;
        }
        patience *= 2;
    }
}

/// The kernel hands out the lowest free number, so a fresh descriptor shows how many are in use.
fn spare_the_reserve(fresh: &UdpSocket) -> io::Result<()> {
    let limit = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    let has_room = (fresh.as_raw_fd() as u64) < limit - RESERVED_DESCRIPTORS.min(limit / 4);
    if has_room { Ok(()) } else { Err(Errno::MFILE.into()) }
}

async fn listen(socket: &UdpSocket, asked: &Asked) -> io::Result<Heard> {
    loop {
        // Some servers send more than they were offered. No buffer is held while waiting.
        let receive = || {
            let mut bytes = Vec::with_capacity(u16::MAX.into());
            rustix::io::read(socket, rustix::buffer::spare_capacity(&mut bytes))?;
            Ok(asked.hear(&bytes))
        };
        match socket.async_io(Interest::READABLE | Interest::ERROR, receive).await? {
            Heard::Stray => {}
            heard => return Ok(heard),
        }
    }
}

async fn over_tcp(server: SocketAddr, asked: &Asked) -> io::Result<Heard> {
    let mut socket = TcpStream::connect(server).await?;
    socket.write_all(&stream::frame(&asked.bytes, Framing::Tcp)).await?;
    let mut bytes = vec![0; socket.read_u16().await?.into()];
    socket.read_exact(&mut bytes).await?;
    Ok(asked.hear(&bytes))
}

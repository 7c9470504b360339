//! A machine's memory, and what its frontend says to start it. `tests/hostile/` of the daemon uses this too.

use std::fs::File;

use ringway_vsock::packet::{Address, Header, TYPE_STREAM};
use ringway_vsock::{GUEST_CID, HOST_CID};
use rustix::fs::{MemfdFlags, SealFlags, fcntl_add_seals, memfd_create};
use vhost::vhost_user::message::{FrontendReq, VhostUserHeaderFlag};
use vhost::vhost_user::{Frontend, VhostUserFrontend};
use vhost::{VhostBackend, VhostUserMemoryRegionInfo, VringConfigData};
use virtio_bindings::virtio_ring::VIRTIO_RING_F_EVENT_IDX;
use vm_memory::{FileOffset, GuestAddress, GuestMemoryBackend, GuestMemoryMmap};

use crate::driver::{Queue, SIZE};

pub const PORT: u32 = 53;
pub const RECEIVE: usize = 0;
pub const TRANSMIT: usize = 1;

/// Three regions, each a file of its own. The first two meet at `SEAM`; a hole lies before the third.
pub const REGION_BYTES: u64 = 1 << 20;
pub const SEAM: u64 = REGION_BYTES;
pub const HIGH: u64 = 1 << 32;

pub fn memory_file(bytes: u64, is_sealed: bool) -> File {
    let file = File::from(memfd_create("guest", MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING).unwrap());
    file.set_len(bytes).unwrap();
    if is_sealed {
        fcntl_add_seals(&file, SealFlags::SHRINK).unwrap();
    }
    file
}

pub fn map(regions: impl IntoIterator<Item = (u64, File)>) -> GuestMemoryMmap {
    let range = |(start, file)| (GuestAddress(start), REGION_BYTES as usize, Some(FileOffset::new(file, 0)));
    GuestMemoryMmap::from_ranges_with_files(regions.into_iter().map(range)).unwrap()
}

pub fn header(op: u16, length: usize) -> Header {
    let (src, dst) = (Address { cid: GUEST_CID, port: 1234 }, Address { cid: HOST_CID, port: PORT });
    Header { src, dst, len: length as u32, kind: TYPE_STREAM, op, flags: 0, buf_alloc: 1 << 30, fwd_cnt: 0 }
}

/// A vhost-user message that asks for no answer.
pub fn message(request: FrontendReq, body: &[u8]) -> Vec<u8> {
    [&[request.into(), 1, body.len() as u32].map(u32::to_ne_bytes).concat(), body].concat()
}

/// Agrees on features. Each later request waits for its answer.
pub fn greet(frontend: &mut Frontend, event_idx: bool) -> vhost::Result<()> {
    let declined = u64::from(!event_idx) << VIRTIO_RING_F_EVENT_IDX;
    frontend.set_owner()?;
    frontend.set_features(frontend.get_features()? & !declined)?;
    let features = frontend.get_protocol_features()?;
    frontend.set_protocol_features(features)?;
    frontend.set_hdr_flags(VhostUserHeaderFlag::NEED_REPLY);
    Ok(())
}

pub fn regions_of(memory: &GuestMemoryMmap) -> Vec<VhostUserMemoryRegionInfo> {
    memory.iter().map(|region| VhostUserMemoryRegionInfo::from_guest_region(region).unwrap()).collect()
}

/// The requests that start `queue` as the one with this index.
pub fn queue_starter(
    memory: &GuestMemoryMmap,
    queue: &Queue,
    index: usize,
    base: u16,
) -> impl FnOnce(&mut Frontend) -> vhost::Result<()> + Send + use<> {
    let host = |at| memory.get_host_address(GuestAddress(at)).unwrap() as u64;
    let addresses = VringConfigData {
        queue_max_size: SIZE,
        queue_size: SIZE,
        desc_table_addr: host(queue.descriptors),
        avail_ring_addr: host(queue.available),
        used_ring_addr: host(queue.used),
        ..VringConfigData::default()
    };
    let (kick, call) = (queue.kick.try_clone().unwrap(), queue.call.try_clone().unwrap());
    move |frontend| {
        frontend.set_vring_num(index, SIZE)?;
        frontend.set_vring_base(index, base)?;
        frontend.set_vring_addr(index, &addresses)?;
        frontend.set_vring_kick(index, &kick)?;
        frontend.set_vring_call(index, &call)?;
        frontend.set_vring_enable(index, true)
    }
}

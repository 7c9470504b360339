//! Puts a kernel in memory, as Linux's 64-bit boot protocol asks (`Documentation/arch/x86/boot.rst`).

use std::fs::File;
use std::io::{self, Seek};
use std::os::unix::fs::FileExt;
use std::path::Path;

use linux_loader::loader::KernelLoader;
use linux_loader::loader::bootparam::{XLF_KERNEL_64, boot_e820_entry, boot_params, setup_header};
use linux_loader::loader::bzimage::BzImage;
use vm_memory::{ByteValued, Bytes, GuestAddress, GuestMemoryBackend, GuestMemoryRegion};

use super::layout::{ACPI_TABLES, BOOT_PARAMETERS, COMMAND_LINE, FIRMWARE, HOLE, MAPPED_AT_BOOT, PAGE_BYTES};
use super::memory::Memory;
use crate::process::{Context, Error};

/// A panic reboots at once, and is the only warm reboot. So it can be told apart with no driver in the guest.
const ARGUMENTS: &str = "console=ttyS0 panic=-1 reboot=acpi,cold,panic_warm";

const HEADER_OFFSET: u64 = 0x1f1;
const HEADER_MAGIC: u32 = u32::from_le_bytes(*b"HdrS");
/// The first whose header says whether there is a 64-bit entry.
const OLDEST_PROTOCOL: u16 = 0x20c;
const ENTRY_OFFSET: u64 = 0x200;
const UNREGISTERED_LOADER: u8 = 0xff;
const E820_RAM: u32 = 1;
const E820_RESERVED: u32 = 2;

/// Returns where the first vCPU starts.
pub fn load(memory: &Memory, path: &Path, mut initramfs: File, arguments: &str) -> Result<u64, Error> {
    let bad_kernel = |why: &dyn std::fmt::Display| {
        let cause = format!("cannot boot {}: {why}", path.display());
        Error::caller(cause, "Name a readable x86-64 bzImage, such as a vmlinuz file from /boot.")
    };
    let mut kernel = File::open(path).map_err(|error| bad_kernel(&error))?;
    let mut header = read_header(&kernel).map_err(|error| bad_kernel(&error))?;

    // The kernel unpacks itself where it lies. The initramfs goes as high as it may, out of the way.
    let kernel_start = header.pref_address;
    let kernel_end = kernel_start + u64::from(header.init_size);
    let initramfs_bytes = initramfs.metadata().context("examine the initramfs")?.len();
    let ceiling = (memory.last_addr().0 + 1).min(HOLE.start).min(u64::from(header.initrd_addr_max) + 1);
    let initramfs_start = ceiling.saturating_sub(initramfs_bytes) / PAGE_BYTES * PAGE_BYTES;
    if initramfs_start < kernel_end {
        let needed = (kernel_end + initramfs_bytes).div_ceil(1 << 20);
        return Err(Error::caller(
            format!("the kernel and its initramfs alone need {needed} MiB of memory"),
            format!("Give the sandbox {} MiB or more.", (2 * needed).next_power_of_two()),
        ));
    }
    BzImage::load(memory, Some(GuestAddress(kernel_start)), &mut kernel, None)
        .map_err(|error| bad_kernel(&error))?;
    initramfs.rewind().context("rewind the initramfs")?;
    memory
        .read_exact_volatile_from(GuestAddress(initramfs_start), &mut initramfs, initramfs_bytes as usize)
        .map_err(io::Error::other)
        .context("read the initramfs")?;

    let line = format!("{ARGUMENTS} {arguments}");
    let room = u64::from(header.cmdline_size).min(COMMAND_LINE.end - COMMAND_LINE.start - 1);
    if line.len() as u64 > room || line.contains('\0') {
        let cause = format!("the kernel's command line is over {room} bytes long, or holds a zero byte");
        return Err(Error::caller(cause, "Shorten it."));
    }

    header.type_of_loader = UNREGISTERED_LOADER;
    header.code32_start = kernel_start as u32;
    header.cmd_line_ptr = COMMAND_LINE.start as u32;
    header.ramdisk_image = initramfs_start as u32;
    header.ramdisk_size = initramfs_bytes as u32;
    let mut parameters = boot_params { hdr: header, acpi_rsdp_addr: ACPI_TABLES, ..Default::default() };
    for (index, entry) in memory_map(memory).enumerate() {
        parameters.e820_table[index] = entry;
        parameters.e820_entries += 1;
    }
    memory
        .write_slice(line.as_bytes(), GuestAddress(COMMAND_LINE.start))
        .and_then(|()| memory.write_obj(parameters, GuestAddress(BOOT_PARAMETERS)))
        .map_err(io::Error::other)
        .context("write the kernel's parameters")?;
    Ok(kernel_start + ENTRY_OFFSET)
}

fn read_header(kernel: &File) -> io::Result<setup_header> {
    let mut header = setup_header::default();
    match kernel.read_exact_at(header.as_mut_slice(), HEADER_OFFSET) {
        Err(error) if error.kind() != io::ErrorKind::UnexpectedEof => return Err(error),
        _ => {}
    }
    let stated_bytes = (u64::from(header.setup_sects) + 1) * 512 + u64::from(header.syssize) * 16;
    let last_start = MAPPED_AT_BOOT.saturating_sub(header.init_size.into());
    let fault = if header.header != HEADER_MAGIC {
        "it is not a bzImage"
    } else if header.version < OLDEST_PROTOCOL || header.xloadflags & XLF_KERNEL_64 == 0 {
        "it has no 64-bit entry"
    } else if !(FIRMWARE.end..last_start).contains(&{ header.pref_address }) {
        "it asks to be loaded outside the first gibibyte"
    } else if kernel.metadata()?.len().next_multiple_of(16) < stated_bytes {
        "it is cut short"
    } else {
        return Ok(header);
    };
    Err(io::Error::other(fault))
}

fn memory_map(memory: &Memory) -> impl Iterator<Item = boot_e820_entry> {
    let above_firmware = memory
        .iter()
        .map(|region| (region.start_addr().0.max(FIRMWARE.end)..region.last_addr().0 + 1, E820_RAM));
    [(0..FIRMWARE.start, E820_RAM), (FIRMWARE, E820_RESERVED)].into_iter().chain(above_firmware).map(
        |(range, kind)| boot_e820_entry { addr: range.start, size: range.end - range.start, r#type: kind },
    )
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::super::memory::allocate;
    use super::*;

    fn try_load(mebibytes: u64, arguments: &str, alter: fn(&mut setup_header)) -> Result<Memory, Error> {
        let mut header = setup_header {
            header: HEADER_MAGIC,
            version: 0x20f,
            loadflags: 1,
            xloadflags: 1,
            setup_sects: 1,
            syssize: 64,
            pref_address: 16 << 20,
            init_size: 48 << 20,
            initrd_addr_max: 0x7fff_ffff,
            cmdline_size: 2047,
            ..Default::default()
        };
        alter(&mut header);
        let (kernel, mut initramfs) =
            (tempfile::NamedTempFile::new().unwrap(), tempfile::tempfile().unwrap());
        kernel.as_file().set_len(2048).unwrap();
        kernel.as_file().write_all_at(header.as_slice(), HEADER_OFFSET).unwrap();
        initramfs.write_all(b"files").unwrap();
        let memory = allocate(mebibytes << 20)?;
        load(&memory, kernel.path(), initramfs, arguments).map(|_| memory)
    }

    #[test]
    fn the_kernel_is_told_of_its_initramfs_and_of_all_memory() {
        let memory = try_load(4096, "quiet", |_| {}).unwrap();
        let parameters: boot_params = memory.read_obj(GuestAddress(BOOT_PARAMETERS)).unwrap();
        assert_eq!({ parameters.hdr.ramdisk_image }, 0x7fff_f000);
        assert_eq!(&memory.read_obj::<[u8; 5]>(GuestAddress(0x7fff_f000)).unwrap(), b"files");
        let entries = &parameters.e820_table[..parameters.e820_entries.into()];
        let ram = entries.iter().filter(|entry| entry.r#type == E820_RAM);
        let ram: Vec<_> = ram.map(|entry| entry.addr..entry.addr + entry.size).collect();
        assert_eq!(ram, [0..0x9_fc00, 1 << 20..3 << 30, 4 << 30..5 << 30]);
    }

    #[test]
    fn what_cannot_boot_is_the_callers_fault() {
        for (outcome, cause) in [
            (try_load(128, "", |header| header.header = 0), "not a bzImage"),
            (try_load(128, "", |header| header.xloadflags = 0), "no 64-bit entry"),
            (try_load(128, "", |header| header.pref_address = u64::MAX), "outside the first"),
            (try_load(128, "", |header| header.syssize = 1000), "cut short"),
            (try_load(64, "", |_| {}), "need 65 MiB"),
            (try_load(128, &"a".repeat(2047), |_| {}), "command line"),
        ] {
            let error = outcome.unwrap_err();
            assert!(error.is_callers_fault() && error.cause().contains(cause), "{error}");
        }
    }
}

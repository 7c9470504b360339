//! Where things are in the guest's physical memory and among its ports.

use std::ops::Range;

pub const PAGE_BYTES: u64 = 4096;

// What the kernel is started with.
pub const GDT: u64 = 0x500;
pub const BOOT_PARAMETERS: u64 = 0x7000;
pub const STACK_TOP: u64 = 0x9000;
/// One page for each of three levels.
pub const PAGE_TABLES: u64 = 0x9000;
pub const COMMAND_LINE: Range<u64> = 0x2_0000..0x3_0000;

/// A PC has its video memory and firmware here.
pub const FIRMWARE: Range<u64> = 0x9_fc00..0x10_0000;
pub const ACPI_TABLES: u64 = 0xe_0000;

/// How much the first page tables map, each address to itself.
pub const MAPPED_AT_BOOT: u64 = 1 << 30;

/// Devices live here. The memory that they displace follows it.
pub const HOLE: Range<u64> = 3 << 30..4 << 30;
pub const PCI_WINDOW: Range<u32> = 0xc000_0000..0xe000_0000;
pub const IO_APIC: u32 = 0xfec0_0000;
pub const LOCAL_APIC: u32 = 0xfee0_0000;
/// One page and three pages that KVM needs on Intel's processors.
pub const KVM_IDENTITY_MAP: u64 = 0xfffb_c000;
pub const KVM_TSS: usize = 0xfffb_d000;

pub const SERIAL_PORTS: Range<u16> = 0x3f8..0x400;
pub const SERIAL_LINE: u32 = 4;
pub const PCI_ADDRESS_PORT: u16 = 0xcf8;
pub const PCI_DATA_PORTS: Range<u16> = 0xcfc..0xd00;
/// ACPI's sleep control and status registers, in one.
pub const SLEEP_PORT: u16 = 0x600;
/// The sleep state that is "off".
pub const SLEEP_OFF: u8 = 5;
/// The keyboard controller's reset line, which Linux tries even before it has read the ACPI tables.
pub const RESET_PORT: u16 = 0x64;
pub const RESET_COMMAND: u8 = 0xfe;

/// The I/O APIC has the interrupt lines below this one.
pub const FIRST_MSI_LINE: u32 = 24;

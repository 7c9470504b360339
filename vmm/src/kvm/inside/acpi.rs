//! The tables from which the guest learns of its vCPUs, its PCI bus, its console and its power switch.
//!
//! The machine is "hardware-reduced", so Linux looks for no legacy timer or interrupt controller.

use std::io;

use acpi_tables::Aml;
use acpi_tables::aml::{
    AddressSpace, AddressSpaceCacheable, Device, EISAName, IO, Interrupt, Name, Package, ResourceTemplate,
    ZERO,
};
use acpi_tables::fadt::{FADTBuilder, Flags};
use acpi_tables::gas::{self, AccessSize, GAS};
use acpi_tables::madt::{EnabledStatus, IoApic, LocalInterruptController, MADT, ProcessorLocalApic};
use acpi_tables::rsdp::Rsdp;
use acpi_tables::sdt::Sdt;
use acpi_tables::xsdt::XSDT;
use vm_memory::{Bytes, GuestAddress};

use super::layout::*;
use super::memory::Memory;

const MAKER: [u8; 6] = *b"RINGWY";
const MODEL: [u8; 8] = *b"RINGWAY ";
const REVISION: u32 = 1;

const HEADER_BYTES: u32 = 36;
const NO_VGA: u16 = 1 << 2;
/// The guest reads the time of day from kvmclock.
const NO_CMOS_CLOCK: u16 = 1 << 5;

pub fn write(memory: &Memory, vcpus: u32) -> io::Result<()> {
    // The root pointer comes first, and is known last.
    let mut tables = vec![0; Rsdp::len()];
    let mut add = |table: &dyn Aml| {
        tables.resize(tables.len().next_multiple_of(16), 0);
        let address = ACPI_TABLES + tables.len() as u64;
        table.to_aml_bytes(&mut tables);
        address
    };
    let devices = add(&devices());
    let mut root = XSDT::new(MAKER, MODEL, REVISION);
    root.add_entry(add(&fixed_hardware(devices)));
    root.add_entry(add(&interrupt_controllers(vcpus)));
    let pointer = encode(&Rsdp::new(MAKER, add(&root)));
    tables[..pointer.len()].copy_from_slice(&pointer);
    memory.write_slice(&tables, GuestAddress(ACPI_TABLES)).map_err(io::Error::other)
}

fn fixed_hardware(devices: u64) -> impl Aml {
    let port = |port: u16| GAS::new(gas::AddressSpace::SystemIo, 8, 0, AccessSize::ByteAccess, port.into());
    let mut table = FADTBuilder::new(MAKER, MODEL, REVISION).dsdt_64(devices);
    // The last two say that there are no fixed buttons.
    for flag in [Flags::HwReducedAcpi, Flags::ResetRegSup, Flags::PwrButton, Flags::SlpButton] {
        table = table.flag(flag);
    }
    table.iapc_boot_arch = (NO_VGA | NO_CMOS_CLOCK).into();
    (table.reset_reg, table.reset_value) = (port(RESET_PORT), RESET_COMMAND);
    (table.sleep_control_reg, table.sleep_status_reg) = (port(SLEEP_PORT), port(SLEEP_PORT));
    table.finalize()
}

fn interrupt_controllers(vcpus: u32) -> MADT {
    let mut table = MADT::new(MAKER, MODEL, REVISION, LocalInterruptController::Address(LOCAL_APIC));
    for id in (0..=u8::MAX).take(vcpus as usize) {
        table.add_structure(ProcessorLocalApic::new(id, id, EnabledStatus::Enabled));
    }
    table.add_structure(IoApic::new(0, IO_APIC, 0));
    table
}

fn devices() -> Sdt {
    let (first, last) = (PCI_WINDOW.start, PCI_WINDOW.end - 1);
    let window = AddressSpace::new_memory(AddressSpaceCacheable::NotCacheable, true, first, last, None);
    let buses = AddressSpace::new_bus_number(0u16, 0);
    let configuration = IO::new(PCI_ADDRESS_PORT, PCI_ADDRESS_PORT, 1, 8);
    let serial_ports = IO::new(SERIAL_PORTS.start, SERIAL_PORTS.start, 1, SERIAL_PORTS.len() as u8);
    let (consumer, edge_triggered, active_low, shared) = (true, true, false, false);
    let serial_line = Interrupt::new(consumer, edge_triggered, active_low, shared, SERIAL_LINE);

    let mut table = Sdt::new(*b"DSDT", HEADER_BYTES, 2, MAKER, MODEL, REVISION);
    table.append_slice(&device("\\_SB_.PCI0", "PNP0A03", vec![&buses, &configuration, &window]));
    table.append_slice(&device("\\_SB_.COM1", "PNP0501", vec![&serial_ports, &serial_line]));
    table.append_slice(&encode(&Name::new("_S5_".into(), &Package::new(vec![&SLEEP_OFF, &ZERO]))));
    table
}

fn device(path: &str, kind: &str, resources: Vec<&dyn Aml>) -> Vec<u8> {
    let kind = Name::new("_HID".into(), &EISAName::new(kind));
    let instance = Name::new("_UID".into(), &ZERO);
    let resources = Name::new("_CRS".into(), &ResourceTemplate::new(resources));
    encode(&Device::new(path.into(), vec![&kind, &instance, &resources]))
}

fn encode(item: &dyn Aml) -> Vec<u8> {
    let mut bytes = Vec::new();
    item.to_aml_bytes(&mut bytes);
    bytes
}

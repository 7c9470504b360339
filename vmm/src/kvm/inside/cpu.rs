//! A vCPU's registers at power-on: what firmware and a boot loader would have left in them.

use std::io;

use kvm_bindings::{Msrs, kvm_msr_entry, kvm_regs, kvm_segment};
use kvm_ioctls::VcpuFd;
use vm_memory::{Bytes, GuestAddress};

use super::layout::{BOOT_PARAMETERS, GDT, MAPPED_AT_BOOT, PAGE_BYTES, PAGE_TABLES, STACK_TOP};
use super::memory::Memory;

const MODEL_REGISTERS: [(u32, u64); 3] = [
    // MTRR_DEF_TYPE: all memory is write-back. With MTRRs off, Linux gives up page attributes too.
    (0x2ff, 1 << 11 | 6),
    // Intel's MISC_ENABLE: fast string copies, and neither branch tracing nor precise sampling.
    (0x1a0, 1 | 1 << 11 | 1 << 12),
    // AMD's HWCR: the time stamp counter runs at a constant rate.
    (0xc001_0015, 1 << 24),
];

/// The boot protocol wants flat code and data segments at these selectors.
const CODE_SELECTOR: u16 = 0x10;
const DATA_SELECTOR: u16 = 0x18;
const DESCRIPTORS: [u64; 4] = [0, 0, 0x00af_9b00_0000_ffff, 0x00cf_9300_0000_ffff];

const PRESENT_AND_WRITABLE: u64 = 0b11;
const LARGE_PAGE: u64 = 1 << 7;
const LARGE_PAGE_BYTES: usize = 2 << 20;

/// Protection, a modern coprocessor with its own errors, and paging. The caches are on.
const CR0: u64 = 1 | 1 << 4 | 1 << 5 | 1 << 31;
const CR4_PAE: u64 = 1 << 5;
const EFER_LONG_MODE: u64 = 1 << 8 | 1 << 10;
const INTERRUPTS_OFF: u64 = 1 << 1;

/// For every vCPU. Each is set alone, since KVM refuses those that the host lacks and Linux does without.
pub fn set_model_registers(vcpu: &VcpuFd) -> io::Result<()> {
    for (index, data) in MODEL_REGISTERS {
        let entry = kvm_msr_entry { index, data, ..Default::default() };
        vcpu.set_msrs(&Msrs::from_entries(&[entry]).map_err(io::Error::other)?)?;
    }
    Ok(())
}

/// For the first vCPU. The others wait in KVM until the guest starts them through their local APICs.
pub fn start_in_long_mode(vcpu: &VcpuFd, memory: &Memory, entry: u64) -> io::Result<()> {
    let write =
        |value: u64, address| memory.write_obj(value, GuestAddress(address)).map_err(io::Error::other);
    for (index, descriptor) in (0..).zip(DESCRIPTORS) {
        write(descriptor, GDT + 8 * index)?;
    }
    let [top, middle, bottom] = [0, 1, 2].map(|level| PAGE_TABLES + level * PAGE_BYTES);
    write(middle | PRESENT_AND_WRITABLE, top)?;
    write(bottom | PRESENT_AND_WRITABLE, middle)?;
    for (index, page) in (0..).zip((0..MAPPED_AT_BOOT).step_by(LARGE_PAGE_BYTES)) {
        write(page | LARGE_PAGE | PRESENT_AND_WRITABLE, bottom + 8 * index)?;
    }

    let flat = kvm_segment { limit: u32::MAX, present: 1, s: 1, g: 1, ..Default::default() };
    let data = kvm_segment { selector: DATA_SELECTOR, type_: 0x3, db: 1, ..flat };
    let mut special = vcpu.get_sregs()?;
    special.cs = kvm_segment { selector: CODE_SELECTOR, type_: 0xb, l: 1, ..flat };
    [special.ds, special.es, special.fs, special.gs, special.ss] = [data; 5];
    // Intel enters long mode only with a busy 64-bit task.
    special.tr = kvm_segment { limit: 0xffff, type_: 0xb, present: 1, ..Default::default() };
    (special.gdt.base, special.gdt.limit) = (GDT, size_of_val(&DESCRIPTORS) as u16 - 1);
    (special.idt.base, special.idt.limit) = (0, 0);
    (special.cr0, special.cr3, special.cr4, special.efer) = (CR0, top, CR4_PAE, EFER_LONG_MODE);
    vcpu.set_sregs(&special)?;

    let general = kvm_regs {
        rip: entry,
        rsp: STACK_TOP,
        rsi: BOOT_PARAMETERS,
        rflags: INTERRUPTS_OFF,
        ..Default::default()
    };
    Ok(vcpu.set_regs(&general)?)
}

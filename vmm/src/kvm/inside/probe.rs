//! A guest that does, in a few instructions, what Linux will need of the processor.
//!
//! That `/dev/kvm` opens proves little. A software hypervisor such as PVM runs only kernels made for it, and
//! gives any other to KVM's instruction emulator. Linux crawls through its early set-up there, and stops at
//! the first instruction that the emulator lacks.

#![allow(unsafe_code)]

use std::io;
use std::sync::mpsc;
use std::time::Duration;

use kvm_ioctls::{VcpuExit, VcpuFd};
use vm_memory::{Bytes, GuestAddress};

use super::memory::allocate;
use super::vm::{self, Vm};
use crate::process::{Context, Error};

/// Each is worded to follow "cannot". The guest writes to [`PORT`] after each.
const STEPS: [&str; 5] = [
    "run 64-bit code",
    "use the atomic and vector instructions that Linux needs",
    "handle a breakpoint",
    "enter user mode and make a system call",
    "take a timer's interrupt",
];

/// A step takes microseconds.
const STEP_TIMEOUT: Duration = Duration::from_secs(3);

const PORT: u16 = 0xe9;
const MEMORY_BYTES: u64 = 2 << 20;
const CODE: u64 = 1 << 20;
const CODE_BYTES: usize = 512;
/// A page of zeroes each.
const INTERRUPT_TABLE: u64 = 0x1000;
const SCRATCH: u64 = 0x2000;
const TIMER_VECTOR: u64 = 32;

// To the host this is only data.
std::arch::global_asm!(
    ".pushsection .rodata.ringway_probe, \"a\"",
    ".globl ringway_probe_guest",
    ".hidden ringway_probe_guest",
    "ringway_probe_guest:",
    "out {port}, al",
    // Turn SSE on.
    "mov rax, cr4; or eax, 0x600; mov cr4, rax",
    "mov edi, {scratch}; xor eax, eax; xor edx, edx",
    "lock cmpxchg16b [rdi]",
    "fninit; pxor xmm0, xmm0; fxsave64 [rdi]",
    "out {port}, al",
    // Two gates, to handlers that count in ebx.
    "lea rax, [rip + 4f]; mov edi, {table} + 16 * 3; call 3f",
    "lea rax, [rip + 4f]; mov edi, {table} + 16 * {vector}; call 3f",
    "lidt [rip + 5f]",
    "xor ebx, ebx; int3; cmp ebx, 1; jne 6f",
    "out {port}, al",
    // Open the first page to user mode, at all three levels.
    "mov rax, cr3; or byte ptr [rax], 4; or byte ptr [rax + 0x1000], 4; or byte ptr [rax + 0x2000], 4",
    "mov cr3, rax",
    // EFER allows system calls, STAR has their segments, and LSTAR their entry.
    "mov ecx, 0xc0000080; rdmsr; or eax, 1; wrmsr",
    "mov ecx, 0xc0000081; xor eax, eax; mov edx, 0x00230010; wrmsr",
    "mov ecx, 0xc0000082; lea rax, [rip + 7f]; xor edx, edx; wrmsr",
    "lea rcx, [rip + 8f]; mov r11d, 2; sysretq",
    "8: mov esi, cs; syscall",
    "7: cmp esi, 0x33; jne 6f",
    "out {port}, al",
    // Turn the local APIC on as an x2APIC, start its timer, and sleep.
    "mov ecx, 0x1b; rdmsr; or eax, 0xc00; wrmsr",
    "mov ecx, 0x80f; mov eax, 0x1ff; xor edx, edx; wrmsr",
    "mov ecx, 0x832; mov eax, {vector}; wrmsr",
    "mov ecx, 0x838; mov eax, 1000; wrmsr",
    "sti; 2: hlt; cmp ebx, 2; jne 2b",
    "out {port}, al",
    // With no gate for it, this is a triple fault.
    "6: ud2",
    // Writes an interrupt gate at rdi for the handler at rax.
    "3: mov [rdi], ax; mov dword ptr [rdi + 2], 0x8e000010; shr eax, 16; mov [rdi + 6], ax; ret",
    "4: inc ebx; iretq",
    "5: .short 0xfff; .quad {table}",
    ".org ringway_probe_guest + {bytes}",
    ".popsection",
    port = const PORT,
    scratch = const SCRATCH,
    table = const INTERRUPT_TABLE,
    vector = const TIMER_VECTOR,
    bytes = const CODE_BYTES,
);

// SAFETY: the assembly above defines the symbol in read-only data, and pads it to this size.
unsafe extern "C" {
    safe static ringway_probe_guest: [u8; CODE_BYTES];
}

/// A vCPU may be left running, so the process must exit after this.
pub fn run() -> Result<(), Error> {
    let memory = allocate(MEMORY_BYTES)?;
    let written = memory.write_slice(&ringway_probe_guest, GuestAddress(CODE));
    written.map_err(io::Error::other).context("load the probe")?;
    let (_vm, mut vcpus) = Vm::new(&memory, 1, CODE)?;

    let (report, reports) = mpsc::sync_channel(0);
    let thread = std::thread::Builder::new().name("ringway-cpu0".into());
    let body = move || STEPS.iter().try_for_each(|_| report.send(take_step(&mut vcpus[0])));
    thread.spawn(body).context("start a vCPU's thread")?;
    for step in STEPS {
        reports.recv_timeout(STEP_TIMEOUT).unwrap_or_else(|_| Err("it hangs".into())).map_err(|reason| {
            Error::host(
                format!("/dev/kvm opens, but cannot boot Linux: a test guest cannot {step} ({reason})"),
                "Use a host with hardware virtualization, turn on nested virtualization for this one, or use \
                 the qemu or process runtime.",
            )
        })?;
    }
    Ok(())
}

fn take_step(vcpu: &mut VcpuFd) -> Result<(), String> {
    loop {
        match vcpu.run() {
            Ok(VcpuExit::IoOut(PORT, _)) => return Ok(()),
            Err(error) if vm::is_passing(error) => {}
            other => return Err(vm::describe(other)),
        }
    }
}

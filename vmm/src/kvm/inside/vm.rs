//! KVM's side of the machine: memory, vCPUs and interrupt controllers.

use std::collections::BTreeMap;
use std::io;
use std::sync::Mutex;

use kvm_bindings::{
    CpuId, KVM_CAP_PMU_CAPABILITY, KVM_IRQ_ROUTING_IRQCHIP, KVM_IRQ_ROUTING_MSI, KVM_IRQCHIP_IOAPIC,
    KVM_MAX_CPUID_ENTRIES, KVM_PMU_CAP_DISABLE, KvmIrqRouting, kvm_enable_cap, kvm_irq_routing_entry,
    kvm_irq_routing_irqchip, kvm_irq_routing_msi,
};
use kvm_ioctls::{Cap, IoEventAddress, Kvm, NoDatamatch, VcpuExit, VcpuFd, VmFd};
use vm_memory::GuestMemoryBackend;
use vmm_sys_util::eventfd::EventFd;

use super::devices::{Message, Wiring, lock};
use super::layout::{KVM_IDENTITY_MAP, KVM_TSS, SERIAL_LINE};
use super::memory::Memory;
use super::{cpu, cpuid, sys};
use crate::process::{Context, Error};

const NEEDED: [Cap; 6] =
    [Cap::UserMemory, Cap::Irqchip, Cap::IrqRouting, Cap::Irqfd, Cap::Ioeventfd, Cap::ExtCpuid];

pub struct Vm {
    vm: VmFd,
    /// What each of the devices' lines sends.
    routes: Mutex<BTreeMap<u32, Message>>,
}

impl Vm {
    /// The first of the vCPUs will start at `entry`, in 64-bit mode.
    pub fn new(memory: &Memory, count: u32, entry: u64) -> Result<(Self, Vec<VcpuFd>), Error> {
        let kvm = open()?;
        let supported = kvm.get_supported_cpuid(KVM_MAX_CPUID_ENTRIES).context("list KVM's CPU features")?;
        let (most_vcpus, bits) = (kvm.get_max_vcpus(), cpuid::address_bits(supported.as_slice()));
        if count as usize > most_vcpus {
            return Err(Error::caller(
                format!("this host's KVM allows {most_vcpus} vCPUs"),
                "Ask for fewer.",
            ));
        }
        if memory.last_addr().0.ilog2() >= bits {
            let cause = format!("this host's processor has {bits}-bit addresses, too few for so much memory");
            return Err(Error::caller(cause, "Give the sandbox less memory."));
        }

        let vm = create(&kvm)?;
        // AMD's oldest counters have no CPUID bit. This fails if the host has none to withhold.
        let args = [KVM_PMU_CAP_DISABLE.into(), 0, 0, 0];
        let _ = vm.enable_cap(&kvm_enable_cap { cap: KVM_CAP_PMU_CAPABILITY, args, ..Default::default() });
        vm.set_identity_map_address(KVM_IDENTITY_MAP).context("place KVM's page table")?;
        vm.set_tss_address(KVM_TSS).context("place KVM's task state")?;
        sys::give_memory(&vm, memory).context("give the guest its memory")?;
        vm.create_irq_chip().context("make the interrupt controllers")?;

        let has_deadline_timer = kvm.check_extension(Cap::TscDeadlineTimer);
        let make_vcpu = |id: u32| -> io::Result<VcpuFd> {
            let vcpu = vm.create_vcpu(id.into())?;
            let leaves = cpuid::for_vcpu(supported.as_slice(), id, count, has_deadline_timer);
            vcpu.set_cpuid2(&CpuId::from_entries(&leaves).map_err(io::Error::other)?)?;
            cpu::set_model_registers(&vcpu)?;
            if id == 0 {
                cpu::start_in_long_mode(&vcpu, memory, entry)?;
            }
            Ok(vcpu)
        };
        let vcpus = (0..count).map(make_vcpu).collect::<Result<_, _>>().context("make a vCPU")?;
        Ok((Self { vm, routes: Mutex::default() }, vcpus))
    }

    /// KVM takes only the whole table.
    fn set_routes(&self, routes: &BTreeMap<u32, Message>) -> io::Result<()> {
        let route = |gsi, type_| kvm_irq_routing_entry { gsi, type_, ..Default::default() };
        let mut serial = route(SERIAL_LINE, KVM_IRQ_ROUTING_IRQCHIP);
        serial.u.irqchip = kvm_irq_routing_irqchip { irqchip: KVM_IRQCHIP_IOAPIC, pin: SERIAL_LINE };
        let mut entries = vec![serial];
        for (&line, &Message { address, data }) in routes {
            let mut entry = route(line, KVM_IRQ_ROUTING_MSI);
            let (address_lo, address_hi) = (address as u32, (address >> 32) as u32);
            entry.u.msi = kvm_irq_routing_msi { address_lo, address_hi, data, ..Default::default() };
            entries.push(entry);
        }
        Ok(self.vm.set_gsi_routing(&KvmIrqRouting::from_entries(&entries).map_err(io::Error::other)?)?)
    }
}

impl Wiring for Vm {
    fn connect_doorbell(&self, kick: &EventFd, address: u64) -> io::Result<()> {
        Ok(self.vm.register_ioevent(kick, &IoEventAddress::Mmio(address), NoDatamatch)?)
    }

    fn disconnect_doorbell(&self, kick: &EventFd, address: u64) -> io::Result<()> {
        Ok(self.vm.unregister_ioevent(kick, &IoEventAddress::Mmio(address), NoDatamatch)?)
    }

    fn connect_interrupt(&self, call: &EventFd, line: u32, message: Option<Message>) -> io::Result<()> {
        let mut routes = lock(&self.routes);
        if message.is_some_and(|message| routes.insert(line, message) != Some(message)) {
            self.set_routes(&routes)?;
        }
        Ok(self.vm.register_irqfd(call, line)?)
    }

    fn disconnect_interrupt(&self, call: &EventFd, line: u32) -> io::Result<()> {
        Ok(self.vm.unregister_irqfd(call, line)?)
    }
}

fn open() -> Result<Kvm, Error> {
    let kvm = Kvm::new().map_err(|error| {
        let remedy = match error.errno() {
            libc::EACCES => "Add this user to the group that owns /dev/kvm (usually `kvm`), and log in again.",
            libc::EPERM => "Allow the device /dev/kvm to this container or service.",
            libc::EMFILE | libc::ENFILE => "Raise the limit on open files (`ulimit -n`), or delete sandboxes.",
            _ => {
                "Turn on virtualization in the firmware, and load kvm_intel or kvm_amd. A virtual machine needs \
                 nested virtualization, and a container needs the device passed in."
            }
        };
        Error::host(format!("cannot open /dev/kvm: {error}"), remedy)
    })?;
    match NEEDED.into_iter().find(|&capability| !kvm.check_extension(capability)) {
        None => Ok(kvm),
        Some(missing) => Err(Error::host(
            format!("/dev/kvm lacks the capability {missing:?}"),
            "Use a host with Linux 6.1 or later and hardware virtualization, or another runtime.",
        )),
    }
}

fn create(kvm: &Kvm) -> Result<VmFd, Error> {
    loop {
        match kvm.create_vm() {
            Err(error) if error.errno() == libc::EINTR => {}
            Err(error) if error.errno() == libc::EBUSY => {
                let cause = "another hypervisor holds the processor's virtualization";
                return Err(Error::host(cause, "Stop its machines (VirtualBox's or VMware's, for example)."));
            }
            other => return other.context("make a virtual machine"),
        }
    }
}

/// Whether a vCPU should just be run again: a signal came, or it has only now been started.
pub fn is_passing(error: kvm_ioctls::Error) -> bool {
    [libc::EINTR, libc::EAGAIN].contains(&error.errno())
}

/// Words for a return from the guest that nothing can mend.
pub fn describe(exit: Result<VcpuExit<'_>, kvm_ioctls::Error>) -> String {
    match exit {
        Ok(VcpuExit::InternalError) => "KVM cannot carry out one of the guest's instructions".into(),
        Ok(VcpuExit::FailEntry(reason, _)) => {
            format!("the processor refused the guest's state ({reason:#x})")
        }
        Ok(VcpuExit::Shutdown) => "the guest crashed with a triple fault".into(),
        Ok(exit) => format!("a vCPU stopped unexpectedly ({exit:?})"),
        Err(error) => format!("cannot run a vCPU: {error}"),
    }
}

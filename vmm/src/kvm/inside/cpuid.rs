//! What a vCPU says that it is: the host's processor, as one package with one thread in each core.
//!
//! KVM's list describes the host's topology, or none. It already names kvmclock and its other paravirtual
//! features. Nested virtualization and the performance counters are withheld, to leave the guest less of the
//! host's kernel to reach.

use std::ops::Range;

use kvm_bindings::{KVM_CPUID_FLAG_SIGNIFCANT_INDEX, kvm_cpuid_entry2 as Leaf};

const FEATURES: u32 = 1;
const INTEL_CACHES: u32 = 4;
const MORE_FEATURES: u32 = 7;
const INTEL_COUNTERS: u32 = 0xa;
const TOPOLOGIES: [u32; 2] = [0xb, 0x1f];
const SAVED_STATE: u32 = 0xd;
const AMD_FEATURES: u32 = 0x8000_0001;
const SIZES: u32 = 0x8000_0008;
const AMD_CACHES: u32 = 0x8000_001d;
const AMD_TOPOLOGY: u32 = 0x8000_001e;
const AMD_ENCRYPTION: u32 = 0x8000_001f;
const AMD_COUNTERS: u32 = 0x8000_0022;
const AMD_NEWER_TOPOLOGY: u32 = 0x8000_0026;

const VMX: u32 = 1 << 5;
const COUNTER_CAPABILITIES: u32 = 1 << 15;
const TSC_DEADLINE: u32 = 1 << 24;
const HYPERVISOR: u32 = 1 << 31;
const SGX: u32 = 1 << 2;
/// The tiles of AMX, and their configuration.
const TILES: u32 = 0b11 << 17;
const SVM: u32 = 1 << 2;
const AMD_CORE_COUNTERS: u32 = 1 << 23;

/// The leaves for vCPU `id` of `count`. Older kernels leave `has_deadline_timer` out of their list.
pub fn for_vcpu(supported: &[Leaf], id: u32, count: u32, has_deadline_timer: bool) -> Vec<Leaf> {
    let is_amd = supported
        .iter()
        .any(|leaf| leaf.function == 0 && [*b"Auth", *b"Hygo"].contains(&leaf.ebx.to_le_bytes()));
    let ids = count.next_power_of_two();
    let mut leaves = Vec::new();
    for mut leaf in supported.iter().copied() {
        match leaf.function {
            FEATURES => {
                set(&mut leaf.ebx, 16..24, ids);
                set(&mut leaf.ebx, 24..32, id);
                leaf.ecx = leaf.ecx & !(VMX | COUNTER_CAPABILITIES) | HYPERVISOR;
                leaf.ecx |= if has_deadline_timer { TSC_DEADLINE } else { 0 };
                set(&mut leaf.edx, 28..29, (count > 1).into());
            }
            INTEL_CACHES | AMD_CACHES if leaf.eax & 0x1f != 0 => {
                // Only the third level is shared.
                let level = leaf.eax >> 5 & 7;
                let sharers = if leaf.function == INTEL_CACHES { ids } else { count };
                set(&mut leaf.eax, 14..26, if level < 3 { 0 } else { sharers - 1 });
                if leaf.function == INTEL_CACHES {
                    set(&mut leaf.eax, 26..32, ids - 1);
                }
            }
            MORE_FEATURES if leaf.index == 0 => leaf.ebx &= !SGX,
            // The tiles need a permission that we do not ask for. Before Linux 6.4, KVM lists their configuration
            // all the same, and a guest that turns on one without the other crashes.
            SAVED_STATE if leaf.index == 0 => leaf.eax &= !TILES,
            function if TOPOLOGIES.contains(&function) => {
                if leaf.index == 0 {
                    leaves.extend(topology(function, id, count));
                }
                continue;
            }
            AMD_FEATURES if is_amd => {
                leaf.ecx &= !(SVM | AMD_CORE_COUNTERS);
                set(&mut leaf.ecx, 1..2, (count > 1).into());
            }
            SIZES if is_amd => {
                set(&mut leaf.ecx, 0..8, count - 1);
                set(&mut leaf.ecx, 12..16, ids.ilog2());
            }
            AMD_TOPOLOGY => [leaf.eax, leaf.ebx, leaf.ecx, leaf.edx] = [id, id, 0, 0],
            INTEL_COUNTERS | AMD_COUNTERS | AMD_ENCRYPTION | AMD_NEWER_TOPOLOGY => {
                [leaf.eax, leaf.ebx, leaf.ecx, leaf.edx] = [0; 4];
            }
            _ => {}
        }
        leaves.push(leaf);
    }
    leaves
}

/// How many bits a guest's physical address may have.
pub fn address_bits(supported: &[Leaf]) -> u32 {
    supported.iter().find(|leaf| leaf.function == SIZES).map_or(36, |leaf| leaf.eax & 0xff)
}

/// The thread level, the core level, and the end of the list.
fn topology(function: u32, id: u32, count: u32) -> [Leaf; 3] {
    let levels = [(0, 0, 1, 1), (1, count.next_power_of_two().ilog2(), count, 2), (2, 0, 0, 0)];
    levels.map(|(index, id_bits, threads, kind)| Leaf {
        function,
        index,
        flags: KVM_CPUID_FLAG_SIGNIFCANT_INDEX,
        eax: id_bits,
        ebx: threads,
        ecx: kind << 8 | index,
        edx: id,
        ..Default::default()
    })
}

/// A `value` that is too large for the field fills it.
fn set(register: &mut u32, bits: Range<u32>, value: u32) {
    let largest = (1 << bits.len()) - 1;
    *register = *register & !(largest << bits.start) | value.min(largest) << bits.start;
}

#[cfg(test)]
mod tests {
    use super::*;

    fn leaf(function: u32, index: u32, [eax, ebx, ecx, edx]: [u32; 4]) -> Leaf {
        Leaf { function, index, eax, ebx, ecx, edx, ..Default::default() }
    }

    fn read(leaves: &[Leaf], function: u32, index: u32) -> [u32; 4] {
        let found: Vec<_> =
            leaves.iter().filter(|leaf| (leaf.function, leaf.index) == (function, index)).collect();
        let [leaf] = found[..] else { panic!("{found:?}") };
        [leaf.eax, leaf.ebx, leaf.ecx, leaf.edx]
    }

    #[test]
    fn an_intel_hosts_topology_is_replaced() {
        let host = [
            leaf(0, 0, [0x1f, u32::from_le_bytes(*b"Genu"), 0, 0]),
            leaf(1, 0, [0, 0x2a80_0800, VMX, 0]),
            leaf(4, 0, [0xfc00_4121, 0, 0, 0]),
            leaf(4, 3, [0xfc1f_c163, 0, 0, 0]),
            leaf(4, 4, [0; 4]),
            leaf(0xb, 0, [1, 2, 0x100, 42]),
            leaf(0xb, 1, [7, 64, 0x201, 42]),
            leaf(0x1f, 0, [0; 4]),
            leaf(SIZES, 0, [0x392e, 0, 0, 0]),
        ];
        let guest = for_vcpu(&host, 2, 3, true);
        assert_eq!(read(&guest, 1, 0), [0, 0x0204_0800, HYPERVISOR | TSC_DEADLINE, 1 << 28]);
        assert_eq!([0, 3, 4].map(|index| read(&guest, 4, index)[0]), [0x0c00_0121, 0x0c00_c163, 0]);
        for function in TOPOLOGIES {
            let levels = [0, 1, 2].map(|index| read(&guest, function, index));
            assert_eq!(levels, [[0, 1, 0x100, 2], [2, 3, 0x201, 2], [0, 0, 2, 2]]);
        }
        assert_eq!((read(&guest, SIZES, 0), address_bits(&host)), ([0x392e, 0, 0, 0], 46));
        assert_eq!(read(&for_vcpu(&host, 254, 255, true), 1, 0)[1], 0xfeff_0800);
    }

    #[test]
    fn half_of_amx_is_not_offered() {
        let guest = for_vcpu(&[leaf(SAVED_STATE, 0, [0x2_02e7, 0xb00, 0xb00, 0])], 0, 1, true);
        assert_eq!(read(&guest, SAVED_STATE, 0)[0], 0x2e7);
    }

    #[test]
    fn an_amd_hosts_topology_is_replaced() {
        let host = [
            leaf(0, 0, [0x10, u32::from_le_bytes(*b"Auth"), 0, 0]),
            leaf(AMD_FEATURES, 0, [0, 0, SVM | 1 << 22, 0]),
            leaf(SIZES, 0, [0x3030, 0, 0x707f, 0]),
            leaf(AMD_CACHES, 0, [0x4121, 0, 0, 0]),
            leaf(AMD_CACHES, 3, [0x3_c163, 0, 0, 0]),
            leaf(AMD_TOPOLOGY, 0, [42, 0x115, 0x301, 0]),
        ];
        let guest = for_vcpu(&host, 2, 3, false);
        assert_eq!(read(&guest, AMD_FEATURES, 0)[2], 1 << 22 | 1 << 1);
        assert_eq!(read(&guest, SIZES, 0)[2], 0x2002);
        assert_eq!([0, 3].map(|index| read(&guest, AMD_CACHES, index)[0]), [0x121, 0x8163]);
        assert_eq!(read(&guest, AMD_TOPOLOGY, 0), [2, 2, 0, 0]);
    }
}

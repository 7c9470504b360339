//! A block of little-endian registers, which takes any access at any offset.

pub struct Registers {
    bytes: Vec<u8>,
    /// The bits that the guest may change.
    writable: Vec<u8>,
}

impl Registers {
    /// All zero, and none writable.
    pub fn new(size: usize) -> Self {
        Self { bytes: vec![0; size], writable: vec![0; size] }
    }

    pub fn set(&mut self, offset: usize, value: &[u8]) {
        self.bytes[offset..][..value.len()].copy_from_slice(value);
    }

    pub fn allow(&mut self, offset: usize, bits: &[u8]) {
        self.writable[offset..][..bits.len()].copy_from_slice(bits);
    }

    pub fn get<const BYTES: usize>(&self, offset: usize) -> [u8; BYTES] {
        let mut value = [0; BYTES];
        self.read(offset, &mut value);
        value
    }

    pub fn read(&self, offset: usize, data: &mut [u8]) {
        read(&self.bytes, offset, data);
    }

    pub fn write(&mut self, offset: usize, data: &[u8]) {
        for ((byte, writable), new) in self.bytes.iter_mut().zip(&self.writable).skip(offset).zip(data) {
            *byte = *byte & !writable | new & writable;
        }
    }
}

/// What lies past the end of `bytes` reads as zero.
pub fn read(bytes: &[u8], offset: usize, data: &mut [u8]) {
    let mut bytes = bytes.iter().skip(offset);
    data.fill_with(|| bytes.next().copied().unwrap_or(0));
}

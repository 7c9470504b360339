//! The newest bytes of a stream, in a file of bounded size. One process writes it, and any may read it meanwhile.
//!
//! The file starts with three little-endian `u64`s: the capacity, and the offsets in the stream of the first byte
//! that is kept and of the next to come. Each byte follows at its offset modulo the capacity.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

const HEADER_BYTES: u64 = 24;

/// A file that claims more is damaged.
const MAX_CAPACITY: u64 = 64 << 20;

/// How often a reader tries for a header that is not just being written.
const HEADER_ATTEMPTS: usize = 64;

#[derive(Clone, Copy, PartialEq)]
struct Header {
    capacity: u64,
    start: u64,
    end: u64,
}

impl Header {
    fn read(file: &File) -> io::Result<Self> {
        let once = || -> io::Result<Self> {
            let mut numbers = [[0; 8]; 3];
            file.read_exact_at(numbers.as_flattened_mut(), 0)?;
            let [capacity, start, end] = numbers.map(u64::from_le_bytes);
            Ok(Self { capacity, start, end })
        };
        for _ in 0..HEADER_ATTEMPTS {
            let header @ Self { capacity, start, end } = once()?;
            let is_sound = (1..=MAX_CAPACITY).contains(&capacity) && start <= end && end - start <= capacity;
            if is_sound && once()? == header {
                return Ok(header);
            }
        }
        Err(io::Error::new(ErrorKind::InvalidData, "the file is damaged"))
    }

    fn write(self, file: &File) -> io::Result<()> {
        file.write_all_at([self.capacity, self.start, self.end].map(u64::to_le_bytes).as_flattened(), 0)
    }

    /// Where in the file the byte at `offset` lies, and how many of `length` lie there before the wrap.
    fn locate(self, offset: u64, length: usize) -> (u64, usize) {
        let place = offset % self.capacity;
        (HEADER_BYTES + place, length.min((self.capacity - place) as usize))
    }
}

/// Makes an empty ring that only this user can open.
pub fn create(path: &Path, capacity: u64) -> io::Result<File> {
    let file = File::options().read(true).write(true).create(true).truncate(true).mode(0o600).open(path)?;
    Header { capacity, start: 0, end: 0 }.write(&file)?;
    Ok(file)
}

/// The bytes from `offset` on, and where they start: later than was asked, if that part is no longer kept.
pub fn read(path: &Path, offset: u64) -> io::Result<(u64, Vec<u8>)> {
    let file = File::open(path)?;
    let header = Header::read(&file)?;
    let offset = offset.clamp(header.start, header.end);
    let mut bytes = vec![0; (header.end - offset) as usize];
    let (place, before_wrap) = header.locate(offset, bytes.len());
    file.read_exact_at(&mut bytes[..before_wrap], place)?;
    file.read_exact_at(&mut bytes[before_wrap..], HEADER_BYTES)?;
    let overwritten = Header::read(&file)?.start.clamp(offset, header.end) - offset;
    bytes.drain(..overwritten as usize);
    Ok((offset + overwritten, bytes))
}

pub(super) struct Writer {
    file: File,
    header: Header,
}

impl Writer {
    pub fn new(file: File) -> io::Result<Self> {
        Ok(Self { header: Header::read(&file)?, file })
    }

    /// A full disk loses output, and does not hold up the sandbox.
    pub fn append(&mut self, bytes: &[u8]) {
        for chunk in bytes.chunks(self.header.capacity as usize) {
            let Header { capacity, start, end: offset } = self.header;
            let end = offset + chunk.len() as u64;
            self.header = Header { capacity, start: start.max(end.saturating_sub(capacity)), end };
            if self.write(offset, chunk).is_err() {
                self.header.start = end;
            }
            let _ = self.header.write(&self.file);
        }
    }

    fn write(&self, offset: u64, chunk: &[u8]) -> io::Result<()> {
        if self.header.end > self.header.capacity {
            // What is about to be overwritten is given up first.
            Header { end: offset, ..self.header }.write(&self.file)?;
        }
        let (place, before_wrap) = self.header.locate(offset, chunk.len());
        self.file.write_all_at(&chunk[..before_wrap], place)?;
        self.file.write_all_at(&chunk[before_wrap..], HEADER_BYTES)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn byte_at(offset: u64) -> u8 {
        (offset % 251) as u8
    }

    #[test]
    fn a_reader_gets_the_right_bytes_whatever_the_writer_does() {
        let path = tempfile::NamedTempFile::new().unwrap();
        let mut writer = Writer::new(create(path.path(), 1000).unwrap()).unwrap();
        let writing = std::thread::spawn(move || {
            let mut end = 0;
            for length in (0..5000).map(|round| round * 7 % 1300) {
                writer.append(&Vec::from_iter((end..end + length).map(byte_at)));
                end += length;
            }
            end
        });
        let look = |wanted| {
            let (offset, bytes) = read(path.path(), wanted).unwrap();
            assert!(bytes.iter().copied().eq((offset..).map(byte_at).take(bytes.len())), "at {offset}");
            (offset, bytes.len())
        };
        while !writing.is_finished() {
            look(0);
        }
        let end = writing.join().unwrap();
        assert_eq!([0, end - 5, u64::MAX].map(look), [(end - 1000, 1000), (end - 5, 5), (end, 0)]);
        assert_eq!(path.path().metadata().unwrap().len(), HEADER_BYTES + 1000);
    }

    #[test]
    fn a_damaged_file_is_an_error() {
        let path = tempfile::NamedTempFile::new().unwrap();
        for numbers in [&[][..], &[0, 0, 0], &[8, 2, 1], &[8, 0, 9], &[8, 0, 8], &[u64::MAX, 0, u64::MAX]] {
            std::fs::write(&path, Vec::from_iter(numbers.iter().copied().flat_map(u64::to_le_bytes)))
                .unwrap();
            assert!(read(path.path(), 0).is_err(), "{numbers:?}");
        }
    }
}

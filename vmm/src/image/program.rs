//! The running executable, and what it takes to run it with no other file.

use std::error::Error as StdError;
use std::ffi::{CStr, OsStr};
use std::fs::File;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use elf::ElfStream;
use elf::abi::PT_INTERP;
use elf::endian::LittleEndian;
use ringway_tunnel::boot::INIT_PATH;

use super::archive::Archive;
use super::sys;
use crate::process::Error;

/// Leads to the file that is running, even after another has taken its name.
const EXECUTABLE: &str = "/proc/self/exe";

/// Where [`ARGUMENTS`](super::ARGUMENTS) has the guest's loader look.
const LIBRARIES_PATH: &str = "/lib";

/// In a 64-bit ELF header: `e_shoff`, then `e_shnum` and `e_shstrndx`.
const SECTION_FIELDS: [Range<usize>; 2] = [40..48, 60..64];
const HEADER_BYTES: u64 = 64;

const MAX_PROGRAM_BYTES: u64 = 512 << 20;

/// Its files stay open, so that the cache's key and contents come from the same ones.
pub(super) struct Program {
    executable: File,
    /// With the loader. A static executable has none.
    libraries: Vec<(PathBuf, File)>,
}

/// What is left of an ELF file without its debug sections and symbol table.
struct Stripped {
    bytes: Vec<u8>,
    loader: Option<PathBuf>,
}

impl Program {
    pub fn running() -> Result<Self, Error> {
        let open = |path: &Path| File::open(path).map_err(|error| unreadable(path, &error));
        let libraries = sys::loaded_libraries().into_iter().map(|path| open(&path).map(|file| (path, file)));
        Ok(Self { executable: open(Path::new(EXECUTABLE))?, libraries: libraries.collect::<Result<_, _>>()? })
    }

    pub fn files(&self) -> impl Iterator<Item = (&Path, &File)> {
        let libraries = self.libraries.iter().map(|(path, file)| (path.as_path(), file));
        [(Path::new(EXECUTABLE), &self.executable)].into_iter().chain(libraries)
    }

    pub fn add_to(&self, archive: &mut Archive) -> Result<(), Error> {
        let read = |path: &Path, file| strip(file).map_err(|error| unreadable(path, &*error));
        let Stripped { bytes, loader } = read(Path::new(EXECUTABLE), &self.executable)?;
        archive.add_file(Path::new(INIT_PATH), 0o500, &bytes);
        for (path, file) in &self.libraries {
            let place = match loader.as_ref() == Some(path) {
                true => path.clone(),
                false => Path::new(LIBRARIES_PATH).join(path.file_name().unwrap_or_default()),
            };
            archive.add_file(&place, 0o500, &read(path, file)?.bytes);
        }
        Ok(())
    }
}

/// A program runs from its segments alone, and linkers put everything else after them.
fn strip(file: &File) -> Result<Stripped, Box<dyn StdError>> {
    let elf = ElfStream::<LittleEndian, _>::open_stream(file)?;
    let extent = |offset: u64, size: u64| offset..offset.saturating_add(size);
    let table = extent(elf.ehdr.e_phoff, u64::from(elf.ehdr.e_phnum) * u64::from(elf.ehdr.e_phentsize));
    let ends = elf.segments().iter().map(|segment| extent(segment.p_offset, segment.p_filesz).end);
    let length = ends.fold(table.end.max(HEADER_BYTES), u64::max);
    if length > MAX_PROGRAM_BYTES {
        return Err("it is too large".into());
    }
    let mut bytes = vec![0; length as usize];
    file.read_exact_at(&mut bytes, 0)?;
    SECTION_FIELDS.into_iter().for_each(|field| bytes[field].fill(0));
    let loader = (elf.segments().iter().find(|segment| segment.p_type == PT_INTERP))
        .map(|segment| CStr::from_bytes_until_nul(&bytes[segment.p_offset as usize..]))
        .transpose()?
        .map(|name| OsStr::from_bytes(name.to_bytes()).into());
    Ok(Stripped { bytes, loader })
}

fn unreadable(path: &Path, error: &dyn StdError) -> Error {
    Error::host(
        format!("cannot copy {} into the guest: {error}", path.display()),
        "Make `ringway` and its libraries readable. If they have been upgraded, start it again.",
    )
}

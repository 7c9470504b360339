//! Finds the modules that a guest needs, and reads them.

use std::collections::{HashMap, HashSet};
use std::error::Error as StdError;
use std::fs::{self, File};
use std::io::{BufReader, Read};
use std::path::{Path, PathBuf};

use elf::ElfBytes;
use elf::endian::LittleEndian;
use ringway_tunnel::boot::OPTIONAL_MODULE;

use crate::process::Error;

/// What init loads, in this order. Dependencies need no entry, unless they are only soft ones.
pub(super) const WANTED: &[Wanted] = &[
    Wanted::Required("virtio_pci"),
    Wanted::Required("virtiofs"),
    Wanted::Required("vmw_vsock_virtio_transport"),
    // The agent can do with /proc/net/tcp, but that is slow among many connections.
    Wanted::Optional("tcp_diag"),
    // For egress. The first is a soft dependency of the second in some kernels.
    Wanted::Optional("crc32c_generic"),
    Wanted::Optional("nf_tables"),
    Wanted::Optional("nfnetlink_log"),
    Wanted::Optional("nft_log"),
    Wanted::Optional("nft_socket"),
    Wanted::Optional("nft_tproxy"),
];

const MAX_MODULE_BYTES: u64 = 64 << 20;

/// How deep the search for modules goes. It follows no links.
const MAX_DEPTH: usize = 12;

/// A module's name, with `_` for any `-`.
#[derive(Clone, Copy)]
pub(super) enum Wanted {
    Required(&'static str),
    Optional(&'static str),
}

#[derive(Clone, Debug)]
pub struct Module {
    name: String,
    path: PathBuf,
    is_optional: bool,
}

impl Module {
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Its name in the initramfs, where `place` is its turn to be loaded.
    pub(super) fn file_name(&self, place: usize) -> String {
        format!("{place:03}-{}{}", self.name, if self.is_optional { OPTIONAL_MODULE } else { "" })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Its bytes as any kernel takes them: not compressed, and with their signature.
    pub fn read(&self) -> Result<Vec<u8>, Error> {
        self.decompress().map_err(|error| self.damaged(&*error))
    }

    fn decompress(&self) -> Result<Vec<u8>, Box<dyn StdError>> {
        let file = BufReader::new(File::open(&self.path)?);
        let reader: Box<dyn Read> = match self.path.extension().and_then(|it| it.to_str()) {
            Some("xz") => Box::new(lzma_rust2::XzReader::new(file, true)),
            Some("zst") => Box::new(ruzstd::decoding::StreamingDecoder::new(file)?),
            Some("gz") => Box::new(flate2::bufread::MultiGzDecoder::new(file)),
            _ => Box::new(file),
        };
        let mut bytes = Vec::new();
        if reader.take(MAX_MODULE_BYTES).read_to_end(&mut bytes)? as u64 == MAX_MODULE_BYTES {
            return Err("it is too large".into());
        }
        information(&bytes)?;
        Ok(bytes)
    }

    /// As the module itself lists them.
    fn dependencies(&self) -> Result<Vec<String>, Error> {
        let bytes = self.read()?;
        let mut facts = information(&bytes).map_err(|error| self.damaged(&*error))?.split(|&byte| byte == 0);
        let list =
            String::from_utf8_lossy(facts.find_map(|it| it.strip_prefix(b"depends=")).unwrap_or_default());
        Ok(list.split_terminator(',').map(|name| name.replace('-', "_")).collect())
    }

    fn damaged(&self, error: &dyn StdError) -> Error {
        Error::host(
            format!("cannot read the module {}: {error}", self.path.display()),
            "Make it readable, or install the kernel's package again.",
        )
    }
}

fn information(module: &[u8]) -> Result<&[u8], Box<dyn StdError>> {
    let elf = ElfBytes::<LittleEndian>::minimal_parse(module)?;
    let section = elf.section_header_by_name(".modinfo")?.ok_or("it is not a kernel module")?;
    Ok(elf.section_data(&section)?.0)
}

/// The `wanted` modules of one kernel's `folder` and their dependencies, in the order of loading.
pub(super) fn resolve(folder: &Path, wanted: &[Wanted]) -> Result<Vec<Module>, Error> {
    let (index, mut modules) = (Index::read(folder), Vec::new());
    for &wish in wanted {
        let (Wanted::Required(name) | Wanted::Optional(name)) = wish;
        let before = modules.len();
        match (index.add(name, &mut Vec::new(), &mut modules), wish) {
            (Err(_), Wanted::Optional(_)) => modules.truncate(before),
            (Ok(()), Wanted::Optional(_)) => {
                modules[before..].iter_mut().for_each(|it| it.is_optional = true)
            }
            (result, Wanted::Required(_)) => result?,
        }
    }
    Ok(modules)
}

struct Index<'a> {
    folder: &'a Path,
    built_in: HashSet<String>,
    /// Each module's file, and its dependencies if `modules.dep` gives them.
    files: HashMap<String, (PathBuf, Option<String>)>,
}

impl<'a> Index<'a> {
    fn read(folder: &'a Path) -> Self {
        let text = |name| fs::read_to_string(folder.join(name)).unwrap_or_default();
        let built_in = text("modules.builtin").lines().filter_map(name_of).collect();
        let files = (text("modules.dep").lines().filter_map(|line| line.split_once(':')))
            .filter_map(|(path, needs)| Some((name_of(path)?, (folder.join(path), Some(needs.into())))))
            .collect();
        let mut index = Self { folder, built_in, files };
        // Installing a package makes that list, so one that was only unpacked has none.
        if index.files.is_empty() {
            index.search(folder, MAX_DEPTH);
        }
        index
    }

    fn search(&mut self, folder: &Path, depth: usize) {
        let mut entries = Vec::from_iter(fs::read_dir(folder).into_iter().flatten().flatten());
        // The last wins, so `updates` goes before `kernel`, as it does for `depmod`.
        entries.sort_by_key(fs::DirEntry::file_name);
        for entry in entries {
            if depth > 0 && entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                self.search(&entry.path(), depth - 1);
            } else if let Some(name) = entry.file_name().to_str().and_then(name_of) {
                self.files.insert(name, (entry.path(), None));
            }
        }
    }

    /// Appends a module to `modules`, after its dependencies. `waiting` are those that led to it.
    fn add(&self, name: &str, waiting: &mut Vec<String>, modules: &mut Vec<Module>) -> Result<(), Error> {
        let mut known = modules.iter().map(|module| &module.name).chain(&*waiting);
        if self.built_in.contains(name) || known.any(|other| other == name) {
            return Ok(());
        }
        let Some((path, listed)) = self.files.get(name).filter(|(path, _)| path.is_file()) else {
            let user = waiting.last().map_or("the guest", String::as_str);
            return Err(Error::host(
                format!("{} lacks the module {name}, which {user} needs", self.folder.display()),
                "Install all of that kernel's modules (Ubuntu has some in linux-modules-extra), or name another \
                 kernel with `--kernel`.",
            ));
        };
        let module = Module { name: name.into(), path: path.clone(), is_optional: false };
        let dependencies = match listed {
            Some(paths) => paths.split_whitespace().rev().filter_map(name_of).collect(),
            None => module.dependencies()?,
        };
        waiting.push(name.into());
        dependencies.iter().try_for_each(|dependency| self.add(dependency, waiting, modules))?;
        waiting.pop();
        modules.push(module);
        Ok(())
    }
}

/// The name of the module at `path`, if that is one.
fn name_of(path: &str) -> Option<String> {
    let file = path.rsplit('/').next()?;
    let name = [".ko", ".ko.xz", ".ko.zst", ".ko.gz"].into_iter().find_map(|end| file.strip_suffix(end))?;
    Some(name.replace('-', "_"))
}

//! `-l` and `-L`: Soufflé's stateless functors, from the user's shared libraries.
#![allow(unsafe_code)]

mod call;

use std::ffi::{CStr, OsStr, c_void};
use std::path::{Path, PathBuf};

use anyhow::bail;
use libloading::{Library, library_filename};

use self::call::Bits;

/// The flags of every command that evaluates a program.
#[derive(Clone, clap::Args)]
#[command(about = None, long_about = None)]
pub(crate) struct LibraryArgs {
    /// Load functors from libNAME.so [default with -L: functors]
    #[arg(short = 'l', long, value_name = "NAME", help_heading = "Functors")]
    libraries: Vec<String>,
    /// Look for libraries in DIR, before the system's folders [default: .]
    #[arg(short = 'L', long = "library-dir", value_name = "DIR", help_heading = "Functors")]
    library_dirs: Vec<PathBuf>,
    /// The size of the libraries' numbers and floats: the RAM_DOMAIN_SIZE that they were built with
    #[arg(long, value_name = "BITS", default_value = "32", help_heading = "Functors")]
    functor_bits: Bits,
}

impl LibraryArgs {
    /// Loads the libraries for the rest of the process's life.
    pub(crate) fn load(&self) -> anyhow::Result<()> {
        let mut names: Vec<_> =
            self.libraries.iter().flat_map(|list| list.split_whitespace()).collect();
        if self.libraries.is_empty() && !self.library_dirs.is_empty() {
            names.push("functors");
        }
        for name in names {
            if name.ends_with(std::env::consts::DLL_SUFFIX) {
                bail!("-l {name}: give the NAME of libNAME.so, and its folder with -L");
            }
            let (file, bits) = (library_filename(name), self.functor_bits);
            let library = self.open(Path::new(&file))?;
            tidelog_lang::add_library(move |functor| {
                // SAFETY: only the symbol's address is taken. The closure keeps the library loaded.
                let address =
                    *unsafe { library.get::<*const c_void>(functor.name.as_str()) }.ok()?;
                is_defined_in(address, &file).then(|| call::function(functor, address, bits))
            });
        }
        Ok(())
    }

    pub(crate) fn is_wide(&self) -> bool {
        self.functor_bits == Bits::Wide
    }

    fn open(&self, file: &Path) -> anyhow::Result<Library> {
        let here = [PathBuf::from(".")];
        let folders = if self.library_dirs.is_empty() { &here[..] } else { &self.library_dirs };
        let found = folders.iter().map(|folder| folder.join(file)).find(|path| path.exists());
        // SAFETY: it runs the library's initialisers, and the user has named it to be run.
        match (unsafe { Library::new(found.as_deref().unwrap_or(file)) }, found) {
            (Ok(library), _) => Ok(library),
            (Err(error), Some(path)) => {
                Err(anyhow::Error::new(error).context(format!("cannot load {}", path.display())))
            }
            (Err(_), None) => {
                let folders: Vec<_> =
                    folders.iter().map(|folder| folder.display().to_string()).collect();
                let (file, folders) = (file.display(), folders.join(", "));
                bail!("there is no {file} in {folders} or the system's folders; -L adds a folder")
            }
        }
    }
}

/// A lookup also searches what the library links to, and a program must not call the C library's `system`.
#[cfg(unix)]
fn is_defined_in(address: *const c_void, file: &OsStr) -> bool {
    use std::os::unix::ffi::OsStrExt;

    let mut info = std::mem::MaybeUninit::<libc::Dl_info>::zeroed();
    // SAFETY: `dladdr` only fills `info` in, and the name that it gives lives as long as the library.
    let owner = unsafe {
        if libc::dladdr(address, info.as_mut_ptr()) == 0 || info.assume_init().dli_fname.is_null() {
            return false;
        }
        CStr::from_ptr(info.assume_init().dli_fname)
    };
    Path::new(OsStr::from_bytes(owner.to_bytes())).file_name() == Path::new(file).file_name()
}

#[cfg(not(unix))]
fn is_defined_in(_: *const c_void, _: &OsStr) -> bool {
    true
}

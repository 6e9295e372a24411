//! A temporary working folder.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};

use tempfile::TempDir;

use super::Call;

/// The root of the checkout.
pub(crate) fn repository() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

/// The binary under test: the one at the absolute path `TIDELOG_BIN`, or else cargo's.
pub(crate) fn binary() -> &'static str {
    static GIVEN: LazyLock<Option<String>> = LazyLock::new(|| std::env::var("TIDELOG_BIN").ok());
    GIVEN.as_deref().unwrap_or(env!("CARGO_BIN_EXE_tidelog"))
}

/// Clones share the folder, which goes with the last of them.
#[derive(Clone)]
pub(crate) struct Sandbox(Arc<TempDir>);

impl Sandbox {
    pub(crate) fn new() -> Self {
        Self(Arc::new(TempDir::with_prefix("tidelog-test-").unwrap()))
    }

    /// A folder that holds these files.
    pub(crate) fn with(files: &[(&str, &str)]) -> Self {
        let sandbox = Self::new();
        for (name, text) in files {
            sandbox.write(name, text);
        }
        sandbox
    }

    /// A folder that holds a copy of examples/.
    pub(crate) fn with_examples() -> Self {
        let (sandbox, mut folders) = (Self::new(), vec![repository().join("examples")]);
        while let Some(folder) = folders.pop() {
            for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
                let name = path.strip_prefix(repository()).unwrap().to_str().unwrap();
                match fs::read(&path) {
                    Ok(contents) => _ = sandbox.write(name, contents),
                    Err(_) => folders.push(path),
                }
            }
        }
        sandbox
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub(crate) fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> PathBuf {
        let path = self.path(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, contents).unwrap();
        path
    }

    #[track_caller]
    pub(crate) fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap_or_else(|error| panic!("{name}: {error}"))
    }

    /// The binary with these arguments, to be run in this folder.
    pub(crate) fn tidelog(&self, args: &[&str]) -> Call {
        self.call(binary(), args)
    }

    /// Any other program.
    pub(crate) fn call(&self, program: &str, args: &[&str]) -> Call {
        Call::new(self.clone(), program, args)
    }
}

//! Seed corpora, made from the project's own files each time a target starts.

use std::fs;
use std::path::{Path, PathBuf};

/// A path from the root of the checkout.
pub fn in_repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}

/// The texts of the files at any depth in `folder` that have one of these extensions.
pub fn texts(folder: &str, extensions: &[&str]) -> Vec<String> {
    let (mut paths, mut texts) = (vec![in_repository(folder)], Vec::new());
    while let Some(path) = paths.pop() {
        if path.is_dir() {
            paths.extend(fs::read_dir(path).unwrap().map(|entry| entry.unwrap().path()));
        } else if path.extension().is_some_and(|it| extensions.iter().any(|wanted| it == *wanted)) {
            texts.push(fs::read_to_string(path).unwrap());
        }
    }
    texts
}

/// The fenced blocks of the docs, each after its info string.
pub fn fences() -> Vec<(String, String)> {
    let pages = texts("docs", &["md"]);
    let blocks = pages.iter().flat_map(|page| page.split("\n```").skip(1).step_by(2));
    let parts = blocks.filter_map(|block| block.split_once('\n'));
    parts.map(|(info, text)| (info.to_owned(), format!("{text}\n"))).collect()
}

/// Adds `seeds` to the corpus that `cargo fuzz run` gives `target`.
pub fn seed(target: &str, seeds: impl IntoIterator<Item = impl AsRef<[u8]>>) {
    let folder = in_repository("fuzz/corpus").join(target);
    fs::create_dir_all(&folder).unwrap();
    for seed in seeds {
        let name = format!("seed-{:08x}", crc32fast::hash(seed.as_ref()));
        fs::write(folder.join(name), seed).unwrap();
    }
}

//! The inputs of the `debian` workload, from the `Packages` indexes that `apt-get update` fetches.

use std::fs::File;
use std::io::read_to_string;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use lz4_flex::frame::FrameDecoder;

use super::{Facts, Parameters, facts};

pub(super) fn debian(_: &mut Rng, parameters: &Parameters) -> Result<Vec<Facts>> {
    let index = parameters.debian.as_deref().context("name a Packages index with --debian")?;
    let security = parameters.debian_security.as_deref().map(read).transpose()?;
    Ok(inputs(&read(index)?, &security.unwrap_or_default()))
}

fn read(path: &Path) -> Result<String> {
    let is_lz4 = path.extension().is_some_and(|extension| extension == "lz4");
    let text = File::open(path).and_then(|file| {
        if is_lz4 { read_to_string(FrameDecoder::new(file)) } else { read_to_string(file) }
    });
    let text = text.with_context(|| format!("{}, read as plain text or .lz4", path.display()))?;
    ensure!(packages(&text).next().is_some(), "{} lists no package", path.display());
    Ok(text)
}

fn inputs(index: &str, security: &str) -> Vec<Facts> {
    let listed = |fields: &'static [&str]| {
        packages(index).flat_map(move |(name, stanza)| {
            let lists = fields.iter().filter_map(move |key| field(stanza, key));
            lists.flat_map(first_names).map(move |other| [name, other])
        })
    };
    let section = |(name, stanza)| [name, field(stanza, "Section").unwrap_or("unknown")];
    vec![
        facts("depends", listed(&["Depends", "Pre-Depends"])),
        facts("provides", listed(&["Provides"])),
        facts("package", packages(index).map(section)),
        facts("patched", packages(security).map(|(name, _)| [name])),
    ]
}

/// Each package's name and stanza.
fn packages(index: &str) -> impl Iterator<Item = (&str, &str)> {
    index.split("\n\n").filter_map(|stanza| Some((field(stanza, "Package")?, stanza)))
}

/// Only the first line: an index does not fold the fields that are read here.
fn field<'a>(stanza: &'a str, key: &str) -> Option<&'a str> {
    stanza.lines().find_map(|line| line.strip_prefix(key)?.strip_prefix(':')).map(str::trim)
}

/// The first alternative of each entry, without its version or architecture.
fn first_names(list: &str) -> impl Iterator<Item = &str> {
    let names = list.split(',').filter_map(|entry| entry.trim().split([' ', '(', ':', '|']).next());
    names.filter(|name| !name.is_empty())
}

#[cfg(test)]
mod tests {
    #[test]
    fn an_index_gives_bare_names_and_first_alternatives() {
        let index = "Package: app\nPre-Depends: init\nDepends: lib (>= 2), perl:any, mta | sh\n\
            Description: an app\n Depends: nothing\nSection: mail\n\n\
            Package: post\nProvides: mta (= 1), smtp\nSection: net\n\n";
        let expected = [
            ("depends", "app\tinit\napp\tlib\napp\tmta\napp\tperl\n"),
            ("provides", "post\tmta\npost\tsmtp\n"),
            ("package", "app\tmail\npost\tnet\n"),
            ("patched", "post\n"),
        ];
        let inputs = super::inputs(index, "Package: post\n\nPackage: post\n");
        assert_eq!(inputs, expected.map(|(relation, rows)| (relation, rows.to_owned())));
    }
}

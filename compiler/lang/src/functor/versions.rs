//! Semantic versions, and requirements on them.

use std::cmp::Ordering;

use semver::{Version, VersionReq};

use super::Failure;

/// Build metadata has no bearing on the order.
pub(super) fn compare(left: &str, right: &str) -> Result<Ordering, Failure> {
    Ok(version(left)?.cmp_precedence(&version(right)?))
}

/// Cargo's requirements, with npm's `||` between alternatives and spaces between comparisons.
pub(super) fn matches(text: &str, requirement: &str) -> Result<bool, Failure> {
    let (version, mut holds) = (version(text)?, false);
    for alternative in requirement.split("||") {
        let parsed = VersionReq::parse(&with_commas(alternative)).map_err(|_| {
            Failure::not_a("a version requirement, such as \">=1.2, <2\"", &requirement.into())
        })?;
        holds |= parsed.matches(&version);
    }
    Ok(holds)
}

fn with_commas(requirement: &str) -> String {
    const SIGNS: [char; 5] = ['<', '>', '=', '~', '^'];
    let mut result = String::new();
    for word in requirement.split([' ', ',']).filter(|word| !word.is_empty()) {
        if !result.is_empty() && !result.ends_with(SIGNS) {
            result.push(',');
        }
        let (sign, version) = word.split_at(word.len() - word.trim_start_matches(SIGNS).len());
        result.extend([sign, version.strip_prefix(['v', 'V']).unwrap_or(version)]);
    }
    result
}

/// Allows a leading `v`, leading zeros, and a missing minor or patch number.
fn version(text: &str) -> Result<Version, Failure> {
    let read = || {
        let bare = text.trim();
        let bare = bare.strip_prefix(['v', 'V']).unwrap_or(bare);
        let (core, suffix) = bare.split_at(bare.find(['-', '+']).unwrap_or(bare.len()));
        let mut parts = core.split('.');
        let mut number = || parts.next().map_or(Some(0), |part| part.parse::<u64>().ok());
        let whole = format!("{}.{}.{}{suffix}", number()?, number()?, number()?);
        Version::parse(&whole).ok().filter(|_| parts.next().is_none())
    };
    read().ok_or_else(|| Failure::not_a("a semantic version", &text.into()))
}

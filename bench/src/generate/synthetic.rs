//! The inputs of the workloads that are drawn at random. Their sizes grow in line with the scale.

use anyhow::Result;
use fastrand::Rng;

use super::{Facts, Parameters, facts};

/// Every pair of one of `groups` and a number in `members`.
fn each(groups: u64, members: std::ops::Range<u64>) -> impl Iterator<Item = (u64, u64)> {
    (0..groups).flat_map(move |group| members.clone().map(move |member| (group, member)))
}

/// Tenants of 300 users, a tree of 40 teams and a tree of 800 folders.
pub(super) fn access(random: &mut Rng, parameters: &Parameters) -> Result<Vec<Facts>> {
    let tenants = parameters.scaled(100);
    let name = |kind: &str, tenant: u64, number: u64| format!("{kind}:{tenant}/{number}");
    let mut pairs = |relation, count, columns: [(&str, u64); 2]| {
        let row = |(tenant, _)| columns.map(|(kind, end)| name(kind, tenant, random.u64(..end)));
        facts(relation, each(tenants, 0..count).map(row))
    };
    let member = pairs("member", 500, [("user", 300), ("team", 40)]);
    let grant = pairs("grant", 120, [("team", 40), ("dir", 800)]);
    let ban = pairs("ban", 60, [("user", 300), ("dir", 100)]);
    let mut tree = |relation, kind, size| {
        let row = |(tenant, child)| [child, random.u64(..child)].map(|n| name(kind, tenant, n));
        facts(relation, each(tenants, 1..size).map(row))
    };
    Ok(vec![member, grant, ban, tree("subteam", "team", 40), tree("subfolder", "dir", 800)])
}

/// Modules of 400 variables and 80 objects, which have 8 fields.
pub(super) fn pointsto(random: &mut Rng, parameters: &Parameters) -> Result<Vec<Facts>> {
    const SIZE: u64 = 400;
    let modules = parameters.scaled(300);
    let mut fields = random.fork();
    let mut var = |module: u64| module * SIZE + random.u64(..SIZE);
    let statements = |count| each(modules, 0..count);
    Ok(vec![
        facts("assign", statements(360).map(|(m, _)| [var(m), var(m)])),
        facts("alloc", statements(80).map(|(m, object)| [var(m), m * SIZE + object])),
        facts("getfield", statements(90).map(|(m, _)| [var(m), var(m), fields.u64(..8)])),
        facts("putfield", statements(70).map(|(m, _)| [var(m), fields.u64(..8), var(m)])),
    ])
}

/// A uniform random graph with two links a host.
pub(super) fn reach(random: &mut Rng, parameters: &Parameters) -> Result<Vec<Facts>> {
    let hosts = parameters.scaled(1_000_000);
    let mut host = || random.u64(..hosts);
    Ok(vec![
        facts("link", (0..2 * hosts).map(|_| [host(), host()])),
        facts("gateway", (0..10).map(|_| [host()])),
    ])
}

/// Families of 1,500, in which each member's parent is any earlier one.
pub(super) fn samegen(random: &mut Rng, parameters: &Parameters) -> Result<Vec<Facts>> {
    const SIZE: u64 = 1500;
    let row = |(family, child)| [random.u64(..child), child].map(|member| family * SIZE + member);
    Ok(vec![facts("parent", each(parameters.scaled(20), 1..SIZE).map(row))])
}

/// A chain, and a hub that follows and is followed by each of its nodes.
pub(super) fn triangles(_: &mut Rng, parameters: &Parameters) -> Result<Vec<Facts>> {
    let edges = |node| [[0, node], [node, 0], [node, node + 1]];
    Ok(vec![facts("follows", (1..parameters.scaled(20_000)).flat_map(edges))])
}

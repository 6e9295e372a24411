//! Seeded transactions, after which the relations equal the tables.

use super::*;

#[test]
#[ignore = "needs PostgreSQL"]
fn the_relations_end_equal_to_the_tables() {
    let cluster = database(workload::SCHEMA);
    let relations = workload::TABLES.map(|(table, _)| format!("relations.{table} = {{}}\n"));
    let daemon = follow(&cluster, workload::PROGRAM, &relations.concat());
    let mut random = fastrand::Rng::with_seed(1);
    let script: String = (0..500).map(|_| workload::transaction(&mut random)).collect();
    std::fs::write(cluster.path("script.sql"), script).unwrap();
    cluster::succeed(cluster.psql().args(["-f", "script.sql"]));
    catch_up(&cluster, &daemon);
    assert_eq!(workload::difference(&cluster, &daemon), None);
}

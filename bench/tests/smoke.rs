//! Every measure of Tidelog alone, on a tiny workload, so that the driver keeps up with the product.

use std::process::Command;

use serde_json::{Value, json};

const PROGRAM: &str = "
.decl link(from: symbol, to: symbol)
.decl path(from: symbol, to: symbol)
.input link
.output path
path(x, y) :- link(x, y).
path(x, z) :- path(x, y), link(y, z).
";

#[test]
#[ignore = "needs a tidelog binary, named by TIDELOG_BIN"]
fn every_measure_gives_its_figures() {
    let folder = tempfile::tempdir().unwrap();
    let write = |name: &str, text: String| {
        let path = folder.path().join("workloads/chain").join(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, text).unwrap();
    };
    let links = |first: usize| (first..40).map(|n| format!("n{n}\tn{}\n", n + 1)).collect();
    let retraction = |n: usize| {
        let row = [format!("n{n}"), format!("n{}", n + 1)];
        format!(
            "{}\n{{\"op\":\"commit\"}}\n",
            json!({"op": "retract", "relation": "link", "row": row})
        )
    };
    write("program.dl", PROGRAM.into());
    write("before/link.facts", links(0));
    write("changes.jsonl", (0..32).map(retraction).collect());
    write("after/link.facts", links(32));

    let output = Command::new(env!("CARGO_BIN_EXE_tidelog-bench"))
        .current_dir(&folder)
        .args(["workloads", "--scaled", "workloads", "--cache", "cache", "--repeats", "1"])
        .args(["--skip", "flowlog,ascent,souffle,postgres", "--soak-transactions", "400"])
        .args(["--json", "figures.json", "--tidelog", &std::env::var("TIDELOG_BIN").unwrap()])
        .output()
        .unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));

    let figures = std::fs::read(folder.path().join("figures.json")).unwrap();
    let figures: Value = serde_json::from_slice(&figures).unwrap();
    let series = "load first peak settled engine.p50 http.p99 run one.load scaled.load shuffled.load \
        clients bulk streamed stalled.after restart install.join why.p50 query.p50 adhoc rules soak.end";
    for name in series.split(' ') {
        assert!(figures[name].is_object(), "`{name}` was not measured");
    }
    assert_eq!(figures["facts"]["chain"], json!([40.0]));
    assert_eq!(figures["subscribers"]["chain"], json!([40.0]));
}

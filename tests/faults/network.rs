//! Links that are cut with no word to either side. The test's own namespace has process 0 and a
//! bridge, and each worker has a namespace on that.

use super::cluster::{assert_calm, assert_unavailable};
use super::is_isolated;
use super::ledger::{Ledger, Subscriber, program};
use crate::harness::*;

const HOSTS: &str = "192.0.2.10:7000\n192.0.2.11:7000\n192.0.2.12:7000\n";

/// Starts a worker in a new namespace, on the bridge's port `portN`.
fn worker(sandbox: &Sandbox, process: usize) -> Process {
    let script = format!(
        "echo; read linked; ip address add 192.0.2.1{process}/24 dev eth0; ip link set eth0 up
         exec \"$0\" worker --hosts hosts --process {process}"
    );
    let mut worker = sandbox.call("unshare", &["--net", "sh", "-ec", &script, binary()]).spawn();
    worker.next_line();
    let link = format!(
        "ip link add name port{process} type veth peer name eth0 netns {}
         ip link set port{process} master switch up",
        worker.id()
    );
    sandbox.call("sh", &["-ec", &link]).ok();
    worker.send("\n");
    worker
}

#[test]
#[ignore = "needs root, for network namespaces"]
fn a_cut_link_means_503_until_it_is_restored() {
    if !is_isolated("faults::network::a_cut_link_means_503_until_it_is_restored") {
        return;
    }
    let sandbox = Sandbox::with(&[("program.dl", &program(0)), ("hosts", HOSTS)]);
    let shell = |script: &str| sandbox.call("sh", &["-ec", script]).ok();
    shell("ip link add name switch up type bridge; ip address add 192.0.2.10/24 dev switch");
    let mut workers = [1, 2].map(|process| worker(&sandbox, process));
    let mut daemon = Daemon::serve(&sandbox, &["program.dl", "--hosts", "hosts"]);
    let (ledger, mut subscriber) = (Ledger::default(), Subscriber::new(&daemon));

    let isolate = |state| {
        format!("for n in 1 2; do ip link set port$n type bridge_slave isolated {state}; done")
    };
    let cuts = [
        ["ip link set port2 nomaster", "ip link set port2 master switch"].map(String::from),
        // Both workers still reach process 0, but not each other.
        ["on", "off"].map(isolate),
    ];
    for [cut, restore] in cuts {
        ledger.under_load(&daemon.http, || {
            ledger.await_writes(10);
            shell(&cut);
            assert_unavailable(&daemon, "cluster process");
            shell(&restore);
            ledger.await_writes(10);
        });
        subscriber.catch_up(&daemon, &ledger);
    }
    assert_calm(workers.iter_mut().chain([&mut daemon.process]));
}

//! A hosts file, and the workers that it lists.

use std::net::TcpListener;

use super::{Daemon, Process, Sandbox, eventually};

impl Sandbox {
    /// Writes the file `hosts`, with a free loopback port for each process.
    pub(crate) fn write_hosts(&self, processes: usize) {
        // Below the range that the system hands out, so that a port stays free across a restart.
        let free = || TcpListener::bind(("127.0.0.1", fastrand::u16(10_000..30_000))).ok();
        let listeners: Vec<_> = std::iter::repeat_with(free).flatten().take(processes).collect();
        let line = |listener: &TcpListener| format!("{}\n", listener.local_addr().unwrap());
        self.write("hosts", listeners.iter().map(line).collect::<String>());
    }

    /// Starts a process of the file `hosts`.
    pub(crate) fn worker(&self, process: usize) -> Process {
        self.tidelog(&["worker", "--hosts", "hosts", "--process", &process.to_string()]).spawn()
    }
}

impl Daemon {
    /// Waits until `/healthz` has this status.
    #[track_caller]
    pub(crate) fn await_health(&self, status: u16) {
        let what = format!("/healthz to give {status}");
        eventually(&what, || self.http.get("/healthz", &[]).status == status);
    }
}

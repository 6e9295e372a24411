//! A PostgreSQL server of the test's own, in a temporary folder, on a loopback port.
//!
//! It has no code of the harness in it, because the benchmark uses it too.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

/// PostgreSQL will not run as root, so root runs it as `nobody`.
const NOBODY: u32 = 65_534;

pub(crate) struct Cluster {
    pub(crate) port: u16,
    server: Option<Child>,
    programs: PathBuf,
    /// `TIDELOG_POSTGRES` names the folder of another `initdb` and `postgres`.
    server_programs: PathBuf,
    user: Option<u32>,
    folder: tempfile::TempDir,
}

/// The folder of PostgreSQL's programs: on the path, or where Debian puts it.
pub(crate) fn programs() -> Option<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let debian = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    let mut folders = std::env::split_paths(&path).chain(debian.map(|it| it.path().join("bin")));
    let needed = ["initdb", "postgres", "psql", "pg_isready"];
    folders.find(|folder| needed.iter().all(|name| folder.join(name).exists()))
}

/// It is below those that the system hands out, so nothing takes it while the server restarts.
fn free_port() -> u16 {
    let is_free = |port: &u16| std::net::TcpListener::bind(("127.0.0.1", *port)).is_ok();
    std::iter::repeat_with(|| fastrand::u16(20_000..32_000)).take(100).find(is_free).unwrap()
}

impl Cluster {
    /// The superuser `postgres` is trusted on the folder's socket; TCP takes SCRAM.
    pub(crate) fn new(settings: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let user = (folder.path().metadata().unwrap().uid() == 0).then_some(NOBODY);
        std::os::unix::fs::chown(folder.path(), user, user).unwrap();
        let port = free_port();
        let programs = programs().expect("PostgreSQL is installed");
        let server_programs =
            std::env::var_os("TIDELOG_POSTGRES").map_or(programs.clone(), Into::into);
        let mut cluster = Self { port, server: None, programs, server_programs, user, folder };
        let flags = "-D data -U postgres -E UTF8 --no-locale --no-sync --auth-local=trust --auth-host=scram-sha-256";
        succeed(cluster.command(cluster.server_programs.join("initdb")).args(flags.split(' ')));
        let socket = cluster.folder.path().display();
        let common = format!(
            "port = {port}\nlisten_addresses = '127.0.0.1'\nunix_socket_directories = '{socket}'"
        );
        let all = format!(
            "{common}\npassword_encryption = 'scram-sha-256'\ntimezone = 'Asia/Tokyo'\ndatestyle = 'SQL, DMY'\n{settings}\n"
        );
        fs::write(cluster.path("data/postgresql.conf"), all).unwrap();
        cluster.start();
        cluster
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// A command that runs in the folder, as the server's user.
    pub(crate) fn command(&self, program: impl AsRef<Path>) -> Command {
        let mut command = Command::new(program.as_ref());
        if let Some(user) = self.user {
            command.uid(user).gid(user);
        }
        command
            .current_dir(self.folder.path())
            .env("HOME", self.folder.path())
            .stdin(Stdio::null());
        command
    }

    /// One of PostgreSQL's clients, connected as the superuser.
    pub(crate) fn client(&self, name: &str) -> Command {
        let mut command = self.command(self.programs.join(name));
        command.arg("-h").arg(self.folder.path());
        command.args(["-p", &self.port.to_string(), "-U", "postgres", "-d", "postgres"]);
        command
    }

    pub(crate) fn psql(&self) -> Command {
        let mut command = self.client("psql");
        command.args(["-XqAt", "-F", " ", "-v", "ON_ERROR_STOP=1"]);
        command
    }

    /// Runs statements as one transaction, and gives the last one's rows, with spaces between cells.
    #[track_caller]
    pub(crate) fn sql(&self, statements: &str) -> String {
        succeed(self.psql().args(["-c", statements]))
    }

    pub(crate) fn start(&mut self) {
        let log = File::options().create(true).append(true).open(self.path("log")).unwrap();
        let mut server = self.command(self.server_programs.join("postgres"));
        self.server = Some(server.args(["-D", "data"]).stderr(log).spawn().unwrap());
        let deadline = Instant::now() + Duration::from_secs(120);
        while !self.client("pg_isready").arg("-q").status().unwrap().success() {
            let is_running = self.server.as_mut().unwrap().try_wait().unwrap().is_none();
            assert!(
                is_running && Instant::now() < deadline,
                "{:?}",
                fs::read_to_string(self.path("log"))
            );
            std::thread::sleep(Duration::from_millis(20));
        }
    }

    /// `INT` is a fast shutdown, and `QUIT` is as a crash.
    pub(crate) fn stop(&mut self, signal: &str) {
        if let Some(mut server) = self.server.take() {
            let _ = Command::new("kill").args(["-s", signal, &server.id().to_string()]).status();
            let _ = server.wait();
        }
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        self.stop("QUIT");
    }
}

#[track_caller]
pub(crate) fn succeed(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap().trim_end().into()
}

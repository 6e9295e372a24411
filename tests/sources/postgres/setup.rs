//! Connecting: rights, passwords and TLS.

use super::cluster::succeed;
use super::*;

#[test]
#[ignore = "needs PostgreSQL"]
fn each_missing_setting_or_right_gets_the_statement_that_mends_it() {
    let mut cluster = Cluster::new("fsync = off");
    cluster.sql("CREATE ROLE app LOGIN PASSWORD 'other'");
    let mut daemon = serve(&Sandbox::new(), ABOVE, &config(&cluster, "", MANAGER));
    fails(&daemon, "retrying", &["password authentication failed"]);
    let mut shown = daemon.status().to_string() + &daemon.process.stderr();
    cluster.sql(&format!("ALTER ROLE app PASSWORD '{PASSWORD}'"));
    for start in
        ["ALTER SYSTEM", "ALTER ROLE", "", "ALTER TABLE", "GRANT SELECT", "CREATE PUBLICATION"]
    {
        // Spares the test the back-off.
        daemon.restart();
        if start.is_empty() {
            fails(&daemon, "retrying", &["there is no table public.staff"]);
            cluster
                .sql("CREATE TABLE staff (id int, boss_id int); INSERT INTO staff VALUES (2, 1)");
            continue;
        }
        fails(&daemon, "retrying", &[&format!("run `{start}")]);
        let error = source(&daemon)["error"].as_str().unwrap().to_owned();
        cluster.sql(error.split_once("run `").unwrap().1.split('`').next().unwrap());
        if start == "ALTER SYSTEM" {
            cluster.stop("INT");
            cluster.start();
        }
        shown += &(error + &daemon.process.stderr());
    }
    settles(&daemon, "above", &["2 1"]);
    assert!(!shown.contains(PASSWORD), "{shown}");
}

#[test]
#[ignore = "needs PostgreSQL and openssl"]
fn tls_is_verified_as_asked() {
    let mut cluster = database(&format!("{STAFF}; INSERT INTO staff VALUES (2, 1)"));
    let certificate = |name: &str, rest: &str| {
        let key = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes";
        let all =
            format!("req -x509 {key} -subj /CN={name} -keyout {name}.key -out {name}.crt {rest}");
        succeed(cluster.command("openssl").args(all.split_whitespace()));
    };
    certificate("ca", "");
    certificate("stranger", "");
    certificate(
        "server",
        "-CA ca.crt -CAkey ca.key -addext basicConstraints=CA:FALSE -addext subjectAltName=IP:127.0.0.1",
    );
    for setting in ["ssl = on", "ssl_cert_file = '../server.crt'", "ssl_key_file = '../server.key'"]
    {
        cluster.sql(&format!("ALTER SYSTEM SET {setting}"));
    }
    let rules = "local all all trust\nhostssl all all 127.0.0.1/32 scram-sha-256\n";
    std::fs::write(cluster.path("data/pg_hba.conf"), rules).unwrap();
    cluster.stop("INT");
    cluster.start();

    let verified =
        |name: &str| format!("?sslmode=verify-full&sslrootcert={}", cluster.path(name).display());
    let start =
        |parameters: &str| serve(&Sandbox::new(), ABOVE, &config(&cluster, parameters, MANAGER));
    fails(&start("?sslmode=disable"), "retrying", &["no encryption"]);
    fails(&start(&verified("stranger.crt")), "retrying", &["certificate"]);
    let misnamed = config(&cluster, &verified("ca.crt").replace("-full", "-ca"), MANAGER)
        .replace("127.0.0.1", "localhost");
    fails(&serve(&Sandbox::new(), ABOVE, &misnamed), "retrying", &["not valid for name"]);
    for (boss, parameters) in (3..).zip([&verified("ca.crt"), "?sslmode=require", ""]) {
        let daemon = start(parameters);
        fails(&daemon, "running", &[]);
        cluster.sql(&format!("UPDATE staff SET boss_id = {boss}"));
        settles(&daemon, "above", &[&format!("2 {boss}")]);
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_socket_an_md5_password_and_a_slot_for_each_daemon() {
    let mut cluster = database(&format!("{STAFF}; INSERT INTO staff VALUES (2, 1)"));
    cluster.sql(&format!("SET password_encryption = md5; ALTER ROLE app PASSWORD '{PASSWORD}'"));
    std::fs::write(cluster.path("data/pg_hba.conf"), "local all app md5\nlocal all all trust\n")
        .unwrap();
    cluster.stop("INT");
    cluster.start();
    let url = format!(
        "host={} port={} user=app dbname=postgres",
        cluster.path("").display(),
        cluster.port
    );
    let start = |rest: &str| {
        let config = format!(
            "[sources.shop]\nkind = 'postgres'\nurl = '{url}'\npassword_file = 'secret'\n{MANAGER}\n{rest}"
        );
        serve(&Sandbox::with(&[("secret", PASSWORD)]), ABOVE, &config)
    };
    let first = start("");
    catch_up(&cluster, &first);
    fails(&start(""), "retrying", &["slot tidelog_shop is in use"]);
    let second = start("slot = 'second'");
    cluster.sql("UPDATE staff SET boss_id = 3");
    settles(&first, "above", &["2 3"]);
    settles(&second, "above", &["2 3"]);
}

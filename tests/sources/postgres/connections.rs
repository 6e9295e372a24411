//! Connecting as libpq does: passwords, TLS, several hosts, and the server's timeouts.

use super::cluster::succeed;
use super::*;

fn with_a_row() -> Cluster {
    database(&format!("{STAFF}; INSERT INTO staff VALUES (2, 1)"))
}

fn set_rules(cluster: &mut Cluster, rules: &str) {
    std::fs::write(cluster.path("data/pg_hba.conf"), format!("{rules}\nlocal all all trust\n"))
        .unwrap();
    cluster.stop("INT");
    cluster.start();
}

/// Checks that psql agrees, and that a source with these parameters runs, or fails with `fault`.
#[track_caller]
fn connects(cluster: &Cluster, parameters: &str, fault: &str) {
    let folder = cluster.path("");
    let parameters = parameters.replace('~', folder.to_str().unwrap());
    let url = format!(
        "host=127.0.0.1 port={} dbname=postgres user=app password={PASSWORD}\n{parameters}",
        cluster.port
    );
    let psql = cluster.psql().args(["-d", &url, "-c", "SELECT"]).output().unwrap();
    assert_eq!(psql.status.success(), fault.is_empty(), "{parameters}: {psql:?}");
    let config = format!("[sources.shop]\nkind = 'postgres'\nurl = \"\"\"{url}\"\"\"\n{MANAGER}");
    let daemon = serve(&Sandbox::new(), ABOVE, &config);
    match fault {
        "" => settles(&daemon, "above", &["2 1"]),
        _ => fails(&daemon, "retrying", &[fault]),
    }
}

fn openssl(cluster: &Cluster, arguments: &str) {
    succeed(cluster.command("openssl").args(arguments.split_whitespace()));
}

/// Makes `NAME.key` and `NAME.crt`. Without an issuer it signs itself, and without extensions it is
/// made as PostgreSQL's manual makes it, which gives version 1 before OpenSSL 3.2.
fn certify(cluster: &Cluster, name: &str, common_name: &str, issuer: &str, extensions: &str) {
    let request = format!(
        "req -new -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN={common_name} -keyout {name}.key"
    );
    if issuer.is_empty() {
        return openssl(cluster, &format!("{request} -x509 -out {name}.crt"));
    }
    openssl(cluster, &format!("{request} -out {name}.csr"));
    std::fs::write(cluster.path("extensions"), extensions).unwrap();
    let file = if extensions.is_empty() { "" } else { "-extfile extensions" };
    openssl(
        cluster,
        &format!(
            "x509 -req -in {name}.csr -CA {issuer}.crt -CAkey {issuer}.key -out {name}.crt {file}"
        ),
    );
}

/// Serves TLS with the first of `chain`, and sends the others with it.
fn present(cluster: &mut Cluster, chain: &[&str], rules: &str) {
    let read = |name| std::fs::read_to_string(cluster.path(&format!("{name}.crt"))).unwrap();
    std::fs::write(cluster.path("data/server.crt"), chain.iter().map(read).collect::<String>())
        .unwrap();
    cluster.sql(&format!("ALTER SYSTEM SET ssl_key_file = '../{}.key'", chain[0]));
    cluster.sql("ALTER SYSTEM SET ssl = on");
    set_rules(cluster, rules);
}

const ONLY_TLS: &str = "hostssl all all 127.0.0.1/32 scram-sha-256";

#[test]
#[ignore = "needs PostgreSQL and openssl"]
fn each_sslmode_takes_what_it_asks_for_and_nothing_less() {
    let mut cluster = with_a_row();
    connects(&cluster, "sslmode = 'require'", "it has no TLS");
    connects(&cluster, "requiressl=1", "it has no TLS");
    connects(&cluster, "channel_binding=require", "SCRAM over TLS");
    certify(&cluster, "ca", "ca", "", "");
    certify(&cluster, "stranger", "ca", "", "");
    certify(&cluster, "server", "localhost", "ca", "subjectAltName=IP:127.0.0.1,DNS:db.example");
    present(&mut cluster, &["server"], ONLY_TLS);
    let cases = [
        ("sslmode=disable", "no pg_hba.conf entry"),
        ("", ""),
        ("sslmode=allow", ""),
        ("sslmode=require channel_binding=require ssl_max_protocol_version=TLSv1.2", ""),
        ("sslmode=require sslrootcert=~stranger.crt", "certificate is refused"),
        ("sslmode=verify-full", "certificate is refused"),
        ("sslmode=verify-full sslrootcert=~ca.crt", ""),
        ("sslmode=verify-full sslrootcert=~ca.crt host=db.example hostaddr=127.0.0.1", ""),
        ("sslmode=verify-full sslrootcert=~ca.crt host=localhost", "not valid for name"),
        ("sslmode=verify-ca sslrootcert=~ca.crt host=localhost", ""),
    ];
    cases.into_iter().for_each(|(parameters, fault)| connects(&cluster, parameters, fault));

    std::fs::write(
        cluster.path("ca.conf"),
        "[ca]\ndefault_ca=own\n[own]\ndatabase=index\ndefault_md=sha256",
    )
    .unwrap();
    succeed(cluster.command("touch").arg("index"));
    for action in ["-revoke server.crt", "-gencrl -crldays 2 -out ca.crl"] {
        openssl(&cluster, &format!("ca -config ca.conf -cert ca.crt -keyfile ca.key {action}"));
    }
    connects(&cluster, "sslmode=verify-ca sslrootcert=~ca.crt sslcrl=~ca.crl", "revoked");
    set_rules(&mut cluster, "hostnossl all all 127.0.0.1/32 password");
    connects(&cluster, "sslmode=prefer", "");
}

#[test]
#[ignore = "needs PostgreSQL and openssl"]
fn certificates_as_postgres_manual_makes_them_are_checked_and_taken() {
    let mut cluster = with_a_row();
    let full = |root: &str| format!("sslmode=verify-full sslrootcert=~{root}.crt");
    for name in ["own", "twin"] {
        certify(&cluster, name, "127.0.0.1", "", "");
    }
    present(&mut cluster, &["own"], ONLY_TLS);
    connects(&cluster, &full("own"), "");
    connects(&cluster, &full("twin"), "vouches");

    certify(&cluster, "root", "root", "", "");
    certify(&cluster, "middle", "middle", "root", "basicConstraints=critical,CA:TRUE");
    certify(&cluster, "leaf", "127.0.0.1", "middle", "");
    certify(&cluster, "client", "app", "root", "");
    certify(&cluster, "forged", "127.0.0.1", "client", "");
    present(&mut cluster, &["forged", "client"], ONLY_TLS);
    connects(&cluster, &full("root"), "vouches");
    cluster.sql("ALTER SYSTEM SET ssl_ca_file = '../root.crt'");
    present(&mut cluster, &["leaf", "middle"], "hostssl all all 127.0.0.1/32 cert");
    connects(&cluster, &full("root"), "client certificate");
    openssl(&cluster, "pkcs8 -topk8 -in client.key -out locked.key -passout pass:word");
    for key in ["~client.key", "~locked.key sslpassword=word ssl_max_protocol_version=TLSv1.2"] {
        connects(&cluster, &format!("{} sslcert=~client.crt sslkey={key}", full("root")), "");
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn passwords_are_prepared_and_hosts_are_tried_in_turn() {
    let cluster = with_a_row();
    let (port, closed) = (cluster.port, cluster.path("nowhere"));
    connects(&cluster, &format!("host={},127.0.0.1 port={port}", closed.display()), "");
    connects(&cluster, "target_session_attrs=standby", "`target_session_attrs`");
    cluster.sql("ALTER ROLE app PASSWORD 'p\u{e4}ss word'");
    connects(&cluster, "password='\u{ff50}a\u{308}ss\u{a0}word'", "");
    let write = "umask 077; echo '127.0.0.1:*:postgres:app:p\u{e4}ss word' > passwords";
    succeed(cluster.command("sh").args(["-c", write]));
    connects(&cluster, "password='' passfile=~passwords", "");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn the_servers_timeouts_end_neither_session() {
    let cluster = with_a_row();
    let names = "'statement_timeout', 'lock_timeout', 'idle_in_transaction_session_timeout', \
        'idle_session_timeout', 'transaction_timeout', 'wal_sender_timeout'";
    for name in
        cluster.sql(&format!("SELECT name FROM pg_settings WHERE name IN ({names})")).lines()
    {
        let millis = if name == "wal_sender_timeout" { 4000 } else { 500 };
        cluster.sql(&format!("ALTER ROLE app SET {name} = {millis}"));
    }
    cluster.sql("ALTER ROLE app SET default_transaction_read_only = on");
    // The slot has to wait for this transaction.
    let mut writer = cluster
        .psql()
        .args(["-c", "SELECT txid_current(), pg_sleep(3)", "-o", "/dev/null"])
        .spawn()
        .unwrap();
    let daemon = follow(&cluster, ABOVE, MANAGER);
    writer.wait().unwrap();
    cluster.sql("SELECT pg_sleep(5); UPDATE staff SET boss_id = 3");
    settles(&daemon, "above", &["2 3"]);
    let log = daemon.process.stderr();
    assert!(!log.contains("retrying"), "{log}");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_socket_an_md5_password_and_a_slot_for_each_daemon() {
    let mut cluster = with_a_row();
    cluster.sql(&format!("SET password_encryption = md5; ALTER ROLE app PASSWORD '{PASSWORD}'"));
    set_rules(&mut cluster, "local all app md5");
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

//! Where a PostgreSQL server is, and the two connections to it: one for SQL, one for replication.

use std::error::Error;
use std::path::Path;

use percent_encoding::percent_decode_str;
use pgwire_replication::tls::rustls::maybe_upgrade_to_tls;
use pgwire_replication::{ReplicationConfig, SslMode, TlsConfig};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, UnixStream};
use tokio_postgres::config::Host;
use tokio_postgres::{Client, NoTls};

/// So that a value reads the same in the copy and in the stream, whatever the server's settings,
/// and so that row security fails a copy rather than thinning it.
const SESSION: &str = "-c DateStyle=ISO -c TimeZone=UTC -c IntervalStyle=postgres \
    -c extra_float_digits=3 -c bytea_output=hex -c row_security=off -c statement_timeout=0 \
    -c idle_in_transaction_session_timeout=0";

/// It holds the password, so it is never printed whole.
#[derive(Clone)]
pub(in crate::sources) struct Server(ReplicationConfig);

impl Server {
    /// Takes a URL, or libpq's `host=... user=...`. No error quotes any of it.
    pub(in crate::sources) fn parse(
        url: &str,
        password: Option<String>,
        folder: &Path,
    ) -> Result<Self, String> {
        let is_url = url.contains("://");
        if is_url && url.matches('@').count() > 1 {
            return Err(
                "`url` has more than one `@`; write it as %40 in a name or a password".into()
            );
        }
        let (rest, tls) = take_tls(url, is_url, folder)?;
        let parsed: tokio_postgres::Config = rest
            .parse()
            .map_err(|_| "`url` is not of the form postgres://USER@HOST:PORT/DATABASE")?;
        let host = match parsed.get_hosts() {
            [Host::Tcp(name)] if !name.is_empty() => name.clone(),
            [Host::Unix(folder)] => folder.display().to_string(),
            _ => return Err("`url` must name one host".into()),
        };
        let user = parsed
            .get_user()
            .ok_or("`url` must name a user, as in postgres://USER@HOST/DATABASE")?;
        let password = password
            .or_else(|| parsed.get_password().map(|it| String::from_utf8_lossy(it).into()))
            .or_else(|| std::env::var("PGPASSWORD").ok());
        let database = parsed.get_dbname().unwrap_or(user);
        let tls = tls.with_sni_hostname(&host);
        let config =
            ReplicationConfig::new(host, user, password.unwrap_or_default(), database, "", "")
                .with_port(parsed.get_ports().first().copied().unwrap_or(5432))
                .with_tls(tls)
                .with_options(format!("{} {SESSION}", parsed.get_options().unwrap_or_default()))
                .with_application_name(parsed.get_application_name().unwrap_or("tidelog"));
        Ok(Self(config))
    }

    pub(super) fn user(&self) -> &str {
        &self.0.user
    }

    pub(super) fn address(&self) -> String {
        format!("{}:{}", self.0.host, self.0.port)
    }

    pub(super) fn replication(&self, slot: &str, publication: &str) -> ReplicationConfig {
        let mut config = self.0.clone();
        (config.slot, config.publication) = (slot.into(), publication.into());
        config
    }

    /// Secures the connection with the replication client's own code, so that both verify alike.
    pub(super) async fn connect(&self) -> Result<Client, String> {
        let config = &self.0;
        if config.is_unix_socket() {
            let socket = UnixStream::connect(config.unix_socket_path()).await;
            return self.log_in(socket.map_err(|error| error.to_string())?).await;
        }
        let socket = TcpStream::connect((&*config.host, config.port)).await;
        let socket = socket
            .and_then(|it| it.set_nodelay(true).map(|()| it))
            .map_err(|error| error.to_string())?;
        let secured = maybe_upgrade_to_tls(socket, &config.tls, &config.host).await;
        self.log_in(secured.map_err(|error| error.to_string())?).await
    }

    async fn log_in(
        &self,
        socket: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    ) -> Result<Client, String> {
        let mut config = tokio_postgres::Config::new();
        config.user(&self.0.user).dbname(&self.0.database);
        config.options(self.0.options.as_deref().unwrap_or_default());
        config.application_name(self.0.application_name.as_deref().unwrap_or_default());
        if !self.0.password.is_empty() {
            config.password(&self.0.password);
        }
        let (client, connection) =
            config.connect_raw(socket, NoTls).await.map_err(|it| explain(&it))?;
        tokio::spawn(connection);
        Ok(client)
    }
}

/// Takes out libpq's TLS parameters, most of which tokio-postgres does not know.
fn take_tls(url: &str, is_url: bool, folder: &Path) -> Result<(String, TlsConfig), String> {
    let query = url[url.find('@').unwrap_or(0)..].split_once('?').map_or("", |(_, query)| query);
    let (start, parameters) =
        if is_url { url.split_at(url.len() - query.len()) } else { ("", url) };
    let separator = if is_url { "&" } else { " " };
    let mut tls = TlsConfig { mode: SslMode::Prefer, ..TlsConfig::default() };
    let mut others = Vec::new();
    for parameter in parameters.split(separator) {
        let (name, value) = parameter.split_once('=').unwrap_or((parameter, ""));
        let path = || Some(folder.join(&*percent_decode_str(value).decode_utf8_lossy()));
        match (name, value) {
            ("sslmode", "disable") => tls.mode = SslMode::Disable,
            ("sslmode", "allow" | "prefer") => tls.mode = SslMode::Prefer,
            ("sslmode", "require") => tls.mode = SslMode::Require,
            ("sslmode", "verify-ca") => tls.mode = SslMode::VerifyCa,
            ("sslmode", "verify-full") => tls.mode = SslMode::VerifyFull,
            ("sslmode", _) => {
                return Err(
                    "`sslmode` is disable, prefer, require, verify-ca or verify-full".into()
                );
            }
            ("channel_binding", "require") => {
                return Err(
                    "channel binding is not supported; use sslmode=verify-full in its place".into(),
                );
            }
            ("sslrootcert", "system") => tls.mode = SslMode::VerifyFull,
            ("sslrootcert", _) => tls.ca_pem_path = path(),
            ("sslcert", _) => tls.client_cert_pem_path = path(),
            ("sslkey", _) => tls.client_key_pem_path = path(),
            _ => others.push(parameter),
        }
    }
    if tls.mode == SslMode::Require && tls.ca_pem_path.is_some() {
        tls.mode = SslMode::VerifyCa;
    }
    Ok((format!("{start}{}", others.join(separator)), tls))
}

/// An error with its cause, which tokio-postgres leaves out.
pub(super) fn explain(error: &tokio_postgres::Error) -> String {
    match (error.as_db_error(), error.source()) {
        (Some(error), _) => error.message().into(),
        (_, Some(cause)) => format!("{error}: {cause}"),
        _ => error.to_string(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_spellings_give_the_same_server() {
        let url = "postgres://app:p%40ss?@db:5433/shop?sslmode=verify-full&application_name=x&sslrootcert=ca.pem";
        let pairs = "host=db port=5433 user=app password=p@ss? dbname=shop sslmode=verify-full sslrootcert=ca.pem";
        for text in [url, pairs] {
            let Server(config) = Server::parse(text, None, Path::new("/etc")).unwrap();
            let parts = [&config.host, &config.user, &config.password, &config.database];
            assert_eq!(
                (parts.map(String::as_str), config.port),
                (["db", "app", "p@ss?", "shop"], 5433)
            );
            assert_eq!(
                (config.tls.mode, config.tls.ca_pem_path),
                (SslMode::VerifyFull, Some("/etc/ca.pem".into()))
            );
        }
    }
}

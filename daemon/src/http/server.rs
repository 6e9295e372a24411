//! Accepts connections, with or without TLS, and passes the requests that the guard admits to the
//! router.

use std::convert::Infallible;
use std::path::Path;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::http::header::{CONNECTION, X_CONTENT_TYPE_OPTIONS};
use axum::http::{HeaderValue, Request};
use axum::response::{IntoResponse, Response};
use hyper::body::Incoming;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

use super::access::Guard;
use super::body;
use super::stall::Impatient;
use crate::api::{ApiError, Code};
use tidelog_database::{Limits, State};

/// How long a connection may take to send a request's head, the idle time before it included.
const HEAD_TIMEOUT: Duration = Duration::from_secs(300);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a connection over the limit gets to ask, and to hear that it is refused.
const REFUSAL_TIMEOUT: Duration = Duration::from_secs(5);
/// How long open connections get to finish once the daemon stops.
const GRACE: Duration = Duration::from_secs(2);

pub(crate) struct Server {
    state: Arc<State>,
    most_connections: usize,
    stall_timeout: Duration,
    router: TowerToHyperService<Router>,
    guard: Guard,
    tls: Option<TlsAcceptor>,
}

impl Server {
    pub(crate) fn new(
        router: Router,
        state: Arc<State>,
        limits: &Limits,
        guard: Guard,
        tls: Option<TlsAcceptor>,
    ) -> Arc<Self> {
        let (most_connections, stall_timeout) = (limits.connections, limits.stall_timeout);
        Arc::new(Self {
            state,
            most_connections,
            stall_timeout,
            router: TowerToHyperService::new(router),
            guard,
            tls,
        })
    }

    /// Returns once the daemon is stopping and its connections are closed.
    pub(crate) async fn run(self: Arc<Self>, listener: TcpListener) {
        let (mut admitted, mut refused) = (JoinSet::new(), JoinSet::new());
        let mut stopping = pin!(self.state.stopping());
        loop {
            let accepted = tokio::select! {
                biased;
                () = &mut stopping => break,
                Some(_) = admitted.join_next() => continue,
                Some(_) = refused.join_next() => continue,
                accepted = listener.accept() => accepted,
            };
            match accepted {
                Ok((stream, _)) if admitted.len() < self.most_connections => {
                    admitted.spawn(self.clone().connect(stream, true));
                }
                Ok((stream, _)) => {
                    refused.spawn(timeout(REFUSAL_TIMEOUT, self.clone().connect(stream, false)));
                }
                Err(error) => {
                    // Most likely out of file descriptors, which trying again at once cannot mend.
                    tracing::warn!(%error, "cannot accept a connection");
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            }
        }
        drop(listener);
        let _ = timeout(GRACE, async { while admitted.join_next().await.is_some() {} }).await;
    }

    async fn connect(self: Arc<Self>, stream: TcpStream, has_room: bool) {
        let _ = stream.set_nodelay(true);
        let stream = Impatient::new(stream, self.stall_timeout);
        let Some(tls) = &self.tls else { return self.converse(stream, has_room).await };
        match timeout(HANDSHAKE_TIMEOUT, tls.accept(stream)).await {
            Ok(Ok(stream)) => self.converse(stream, has_room).await,
            Ok(Err(error)) => tracing::debug!(%error, "TLS handshake failed"),
            Err(_) => tracing::debug!("TLS handshake timed out"),
        }
    }

    async fn converse(&self, stream: impl AsyncRead + AsyncWrite + Unpin, has_room: bool) {
        let service = service_fn(|request| async move {
            let mut response = if has_room { self.answer(request).await } else { self.refusal() };
            let nosniff = HeaderValue::from_static("nosniff");
            response.headers_mut().insert(X_CONTENT_TYPE_OPTIONS, nosniff);
            Ok::<_, Infallible>(response)
        });
        let mut builder = hyper::server::conn::http1::Builder::new();
        builder.timer(TokioTimer::new()).header_read_timeout(HEAD_TIMEOUT);
        let mut connection = pin!(builder.serve_connection(TokioIo::new(stream), service));
        tokio::select! {
            biased;
            _ = &mut connection => return,
            () = self.state.stopping() => connection.as_mut().graceful_shutdown(),
        }
        let _ = connection.await;
    }

    async fn answer(&self, request: Request<Incoming>) -> Response {
        let origins = &self.guard.origins;
        let origin = origins.allowed(request.headers()).cloned();
        let mut response = match origins.preflight(request.method(), request.headers()) {
            Some(response) => response,
            None => self.route(request).await,
        };
        origins.share(&mut response, origin);
        response
    }

    async fn route(&self, mut request: Request<Incoming>) -> Response {
        match self.guard.admit(request.method(), request.uri().path(), request.headers()) {
            Ok((access, scope)) => {
                request.extensions_mut().insert(access);
                request.extensions_mut().insert(scope.clone());
                let Ok(mut response) = self.router.call(request).await;
                match response.extensions_mut().remove::<ApiError>() {
                    Some(error) if !scope.reads_all() => scope.redact(error).into_response(),
                    _ => response,
                }
            }
            Err(error) => {
                body::discard(axum::body::Body::new(request.into_body()).into_data_stream());
                error.into_response()
            }
        }
    }

    fn refusal(&self) -> Response {
        let most = self.most_connections;
        let message = format!("there are {most} connections; --max-connections allows more");
        ([(CONNECTION, "close")], ApiError::new(Code::TooMany, message)).into_response()
    }
}

/// Reads a certificate chain and its key, both PEM.
pub(crate) fn tls_acceptor(certificate: &Path, key: &Path) -> Result<TlsAcceptor, String> {
    let chain = CertificateDer::pem_file_iter(certificate)
        .and_then(Iterator::collect::<Result<Vec<_>, _>>)
        .map_err(|error| format!("cannot read a certificate from {certificate:?}: {error}"))?;
    let secret = PrivateKeyDer::from_pem_file(key)
        .map_err(|error| format!("cannot read a private key from {key:?}: {error}"))?;
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let mut config = rustls::ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, secret))
        .map_err(|error| format!("cannot use {certificate:?} with {key:?}: {error}"))?;
    config.alpn_protocols = vec![b"http/1.1".to_vec()];
    Ok(Arc::new(config).into())
}

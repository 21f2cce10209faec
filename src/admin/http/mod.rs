//! `admin.listen`: metrics, probes and the status page. It changes nothing, and asks for no login.
//!
//! It has a thread of its own and asks the engine at a bounded rate, so its clients cannot take
//! the engine's time however many they are.

mod exposition;
mod metrics;
mod page;

use std::collections::VecDeque;
use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hyper::header::{self, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Response, StatusCode};
use hyper_util::rt::TokioIo;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Mutex, oneshot};
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

use crate::gateway::handle::Handle;
use crate::gateway::status::{Clients, Status};
use crate::gateway::streams;
use page::Page;

/// One more closes the oldest, so that idle ones cannot keep a probe out.
pub const CONNECTIONS_MAX: usize = 32;
/// A connection serves one request, within this time from its first byte to its last.
const CONNECTION_TIME: Duration = Duration::from_secs(10);
const HEAD_BYTES_MAX: usize = 16 << 10;
const ENGINE_PATIENCE: Duration = Duration::from_secs(2);
const FRESH_FOR: Duration = Duration::from_millis(500);
const PLAIN: &str = "text/plain; charset=utf-8";

pub struct Server {
    socket: std::net::TcpListener,
    /// With its real port.
    pub address: SocketAddr,
}

/// The server ends when this is dropped.
pub struct Running {
    pub address: SocketAddr,
    _stop: oneshot::Sender<()>,
}

impl Server {
    pub fn bind(address: SocketAddr) -> io::Result<Self> {
        let socket = streams::bind(address, &[])?;
        Ok(Self { address: socket.local_addr()?, socket })
    }

    pub fn start(self, gateway: Handle) -> io::Result<Running> {
        let site = Arc::new(Site {
            page: Page::new()?,
            for_metrics: View::new(gateway.clone(), Clients::First(metrics::CLIENTS_MAX)),
            for_page: View::new(gateway, Clients::Busiest(page::CLIENTS_MAX)),
        });
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let (stop, stopped) = oneshot::channel();
        std::thread::Builder::new().name("admin-http".into()).spawn(move || {
            runtime.block_on(async {
                match TcpListener::from_std(self.socket) {
                    Ok(listener) => tokio::select! {
                        _ = stopped => {}
                        () = accept(listener, site) => {}
                    },
                    Err(cause) => tracing::error!("cannot serve admin.listen: {cause}"),
                }
            })
        })?;
        tracing::info!(address = %self.address, "serving metrics and the status page over HTTP");
        Ok(Running { address: self.address, _stop: stop })
    }
}

async fn accept(listener: TcpListener, site: Arc<Site>) {
    let mut connections = VecDeque::<JoinHandle<()>>::new();
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            sleep(Duration::from_millis(100)).await;
            continue;
        };
        connections.retain(|connection| !connection.is_finished());
        if connections.len() >= CONNECTIONS_MAX
            && let Some(oldest) = connections.pop_front()
        {
            oldest.abort();
            let _closed = oldest.await;
        }
        connections.push_back(tokio::spawn(converse(stream, site.clone())));
    }
}

async fn converse(stream: TcpStream, site: Arc<Site>) {
    let site = &*site;
    let service = service_fn(|request: hyper::Request<_>| {
        let (head, _) = request.into_parts();
        async move { Ok::<_, Infallible>(site.respond(&head.method, head.uri.path()).await) }
    });
    let connection = http1::Builder::new()
        .keep_alive(false)
        .half_close(true)
        .header_read_timeout(None)
        .max_buf_size(HEAD_BYTES_MAX)
        .serve_connection(TokioIo::new(stream), service);
    let _ = timeout(CONNECTION_TIME, connection).await;
}

/// The latest status, which all requests share.
struct View {
    gateway: Handle,
    clients: Clients,
    latest: Mutex<Option<(Instant, Arc<Status>)>>,
}

impl View {
    fn new(gateway: Handle, clients: Clients) -> Self {
        Self { gateway, clients, latest: Mutex::default() }
    }

    /// `None` if the engine does not answer. An old status never stands in.
    async fn status(&self) -> Option<Arc<Status>> {
        let look = async {
            let mut latest = self.latest.lock().await;
            if latest.as_ref().is_none_or(|(at, _)| at.elapsed() >= FRESH_FOR) {
                let status = self.gateway.status_with(self.clients).await?;
                *latest = Some((Instant::now(), Arc::new(status)));
            }
            latest.as_ref().map(|(_, status)| status.clone())
        };
        timeout(ENGINE_PATIENCE, look).await.ok()?
    }
}

struct Site {
    page: Page,
    for_metrics: View,
    for_page: View,
}

fn response(code: StatusCode, kind: &'static str, body: String) -> Response<String> {
    let mut response = Response::new(body);
    *response.status_mut() = code;
    for (name, value) in [
        (header::CONTENT_TYPE, kind),
        (header::CACHE_CONTROL, "no-store"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::REFERRER_POLICY, "no-referrer"),
        (header::CONTENT_SECURITY_POLICY, "default-src 'none'; frame-ancestors 'none'"),
    ] {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}

fn line(code: StatusCode, text: &str) -> Response<String> {
    response(code, PLAIN, format!("{text}\n"))
}

impl Site {
    async fn respond(&self, method: &Method, path: &str) -> Response<String> {
        if !matches!(*method, Method::GET | Method::HEAD) {
            let mut refusal = line(StatusCode::METHOD_NOT_ALLOWED, "only GET and HEAD are served");
            refusal.headers_mut().insert(header::ALLOW, HeaderValue::from_static("GET, HEAD"));
            return refusal;
        }
        let silence = || line(StatusCode::SERVICE_UNAVAILABLE, "the gateway does not answer");
        self.get(path).await.unwrap_or_else(silence)
    }

    async fn get(&self, path: &str) -> Option<Response<String>> {
        Some(match path {
            "/" => {
                let html = self.page.html.clone();
                let mut page = response(StatusCode::OK, "text/html; charset=utf-8", html);
                page.headers_mut()
                    .insert(header::CONTENT_SECURITY_POLICY, self.page.policy.clone());
                page
            }
            "/page.json" => {
                let data = page::data(&*self.for_page.status().await?);
                response(StatusCode::OK, "application/json", data.to_string())
            }
            "/metrics" => {
                let text = metrics::render(&*self.for_metrics.status().await?);
                response(StatusCode::OK, exposition::CONTENT_TYPE, text)
            }
            "/healthz" => self.for_metrics.status().await.map(|_| line(StatusCode::OK, "ok"))?,
            "/readyz" => match self.for_metrics.status().await?.not_ready {
                None => line(StatusCode::OK, "ready"),
                Some(cause) => line(StatusCode::SERVICE_UNAVAILABLE, cause),
            },
            _ => line(StatusCode::NOT_FOUND, "there are /, /metrics, /healthz and /readyz"),
        })
    }
}

//! The HTTP server behind `/metrics`, `/healthz` and `/readyz`: one request per connection.

use std::io;

use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;

use crate::workers::accept;

const MAX_REQUEST_BYTES: usize = 16 * 1024;
const MAX_HEADERS: usize = 64;
const MAX_CONNECTIONS: usize = 32;
const EXCHANGE_TIMEOUT: Duration = Duration::from_secs(10);

/// What a process shows of itself.
pub trait Subject: Copy + 'static {
    fn metrics(self) -> String;

    /// Why it cannot serve clients now, if it cannot.
    fn obstacle(self) -> Option<&'static str>;
}

/// Runs for as long as the runtime lives.
pub async fn serve(listener: TcpListener, subject: impl Subject) {
    let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(place) = Arc::clone(&places).acquire_owned().await {
        let socket = accept(&listener).await;

        tokio::task::spawn_local(async move {
            if let Ok(Err(error)) = tokio::time::timeout(EXCHANGE_TIMEOUT, answer(socket, subject)).await {
                tracing::debug!(%error, "a metrics request failed");
            }
            drop(place);
        });
    }
}

async fn answer(mut socket: TcpStream, subject: impl Subject) -> io::Result<()> {
    let mut received = Vec::new();
    let (status, body) = loop {
        if socket.read_buf(&mut received).await? == 0 {
            return Ok(());
        }
        let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut request = httparse::Request::new(&mut headers);
        match request.parse(&received) {
            Ok(httparse::Status::Partial) if received.len() <= MAX_REQUEST_BYTES => {}
            Ok(httparse::Status::Complete(_)) => {
                break match (request.method, request.path.and_then(|path| path.split('?').next())) {
                    (Some("GET"), Some("/metrics")) => ("200 OK", subject.metrics()),
                    (Some("GET"), Some("/readyz")) if let Some(obstacle) = subject.obstacle() => {
                        ("503 Service Unavailable", format!("{obstacle}\n"))
                    }
                    (Some("GET"), Some("/healthz" | "/readyz")) => ("200 OK", "ok\n".to_owned()),
                    (Some("GET"), _) => ("404 Not Found", "Try /metrics\n".to_owned()),
                    _ => ("405 Method Not Allowed", "Only GET is served\n".to_owned()),
                };
            }
            _ => break ("400 Bad Request", "Not an HTTP request of at most 16 KB\n".to_owned()),
        }
    };
    let response = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
         Content-Length: {}\r\nConnection: close\r\n\r\n{body}",
        body.len()
    );
    socket.write_all(response.as_bytes()).await?;
    socket.shutdown().await
}

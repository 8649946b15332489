//! Byte streams for the protocols that run over one.

use std::io;
use std::mem::MaybeUninit;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::{Buf, BytesMut};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpSocket, TcpStream};

use crate::{Endpoint, Fault, Identity, Tls, websocket};

const READ_SIZE: usize = 16 << 10;
/// An empty buffer larger than this is freed, so that one burst does not cost memory for good.
const IDLE_CAPACITY: usize = 2 << 10;

pub(crate) trait ByteStream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> ByteStream for T {}

pub(crate) struct Transport(Box<dyn ByteStream>);

pub(crate) type Dialing = Pin<Box<dyn Future<Output = Result<Transport, Fault>> + Send>>;

pub(crate) fn dial(endpoint: &Arc<Endpoint>, identity: &Identity) -> Dialing {
    let (endpoint, tls) = (endpoint.clone(), identity.tls.clone());
    Box::pin(async move {
        let stream = connect(&endpoint, tls.as_ref()).await?;
        Ok(Transport(match endpoint.url.scheme() {
            "ws" | "wss" => Box::pin(websocket::tunnel(stream, &endpoint.url, "mqtt")).await?,
            _ => stream,
        }))
    })
}

/// TCP, with TLS if the url asks for it. A device's own `tls` comes before the endpoint's.
pub(crate) async fn connect(
    endpoint: &Endpoint,
    tls: Option<&Tls>,
) -> Result<Box<dyn ByteStream>, Fault> {
    let failed = |error| Fault::connecting(&error);
    let stream = reach(endpoint).await.map_err(failed)?;
    // A port of this machine that nobody listens on can be dialed from itself.
    if stream.local_addr().map_err(failed)? == stream.peer_addr().map_err(failed)? {
        return Err(failed(io::ErrorKind::ConnectionRefused.into()));
    }
    stream.set_nodelay(true).map_err(failed)?;
    if !endpoint.is_secure() {
        return Ok(Box::new(stream));
    }
    let tls = tls.or(endpoint.tls.as_ref()).cloned().map_or_else(|| Tls::new(None), Ok)?;
    // Boxed, so that plain connections do not pay for the handshake's state.
    Box::pin(tls.connect(stream, &endpoint.url)).await
}

async fn reach(endpoint: &Endpoint) -> io::Result<TcpStream> {
    let Some(source) = endpoint.source else {
        return TcpStream::connect(endpoint.addresses.as_slice()).await;
    };
    let mut reached = Err(io::Error::other("it has no address of the source's family"));
    for &address in endpoint.addresses.iter().filter(|to| to.is_ipv4() == source.is_ipv4()) {
        let socket = if source.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.bind((source, 0).into())?;
        reached = socket.connect(address).await;
        if reached.is_ok() {
            break;
        }
    }
    reached
}

impl Transport {
    /// Writes as much of `output` as the stream takes.
    pub fn poll_send(
        &mut self,
        context: &mut Context,
        output: &mut BytesMut,
    ) -> Poll<io::Result<()>> {
        let burst = output.len() > IDLE_CAPACITY;
        while !output.is_empty() {
            match ready!(Pin::new(&mut self.0).poll_write(context, output))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                written => output.advance(written),
            }
        }
        if burst {
            *output = BytesMut::new();
        }
        Pin::new(&mut self.0).poll_flush(context)
    }

    /// Appends to `input` and returns the count, which is 0 at the end of the stream.
    pub fn poll_receive(
        &mut self,
        context: &mut Context,
        input: &mut BytesMut,
    ) -> Poll<io::Result<usize>> {
        // Reading onto the stack spares each idle connection a buffer of its own.
        let mut space = [MaybeUninit::uninit(); READ_SIZE];
        let mut buffer = ReadBuf::uninit(&mut space);
        let read = Pin::new(&mut self.0).poll_read(context, &mut buffer)?;
        if read.is_pending() && input.is_empty() && input.try_reclaim(IDLE_CAPACITY) {
            *input = BytesMut::new();
        }
        ready!(read);
        input.extend_from_slice(buffer.filled());
        Poll::Ready(Ok(buffer.filled().len()))
    }
}

//! Byte streams for the protocols that run over one.
//!
//! A buffer is freed as soon as it is empty. An idle connection then costs none, and the next
//! connection gets the same memory while it is still in the cache, which in a large fleet is worth
//! more than the allocation costs.

use std::io;
use std::mem::MaybeUninit;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::{Buf, BytesMut};
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpSocket, TcpStream};

use crate::{Endpoint, Fault, Identity, Tls, websocket};

const READ_SIZE: usize = 16 << 10;

pub(crate) trait ByteStream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> ByteStream for T {}

pub(crate) enum Transport {
    /// Unboxed, since it is what large fleets use.
    Plain(TcpStream),
    Layered(Box<dyn ByteStream>),
}

pub(crate) type Dialing = Pin<Box<dyn Future<Output = Result<Transport, Fault>> + Send>>;

pub(crate) fn dial(endpoint: &Arc<Endpoint>, identity: &Identity) -> Dialing {
    let (endpoint, tls) = (endpoint.clone(), identity.tls.clone());
    Box::pin(async move {
        if !endpoint.is_secure() && endpoint.url.scheme() != "ws" {
            return Ok(Transport::Plain(connect_tcp(&endpoint).await?));
        }
        let stream = Box::pin(connect(&endpoint, tls.as_ref())).await?;
        Ok(Transport::Layered(match endpoint.url.scheme() {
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
    let stream = connect_tcp(endpoint).await?;
    if !endpoint.is_secure() {
        return Ok(Box::new(stream));
    }
    let tls = tls.or(endpoint.tls.as_ref()).cloned().map_or_else(|| Tls::new(None), Ok)?;
    // Boxed, so that plain connections do not pay for the handshake's state.
    Box::pin(tls.connect(stream, &endpoint.url)).await
}

async fn connect_tcp(endpoint: &Endpoint) -> Result<TcpStream, Fault> {
    let failed = |error| Fault::connecting(&error);
    let stream = reach(endpoint).await.map_err(failed)?;
    // A port of this machine that nobody listens on can be dialed from itself.
    if stream.local_addr().map_err(failed)? == stream.peer_addr().map_err(failed)? {
        return Err(failed(io::ErrorKind::ConnectionRefused.into()));
    }
    stream.set_nodelay(true).map_err(failed)?;
    Ok(stream)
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
    fn stream(&mut self) -> Pin<&mut dyn ByteStream> {
        Pin::new(match self {
            Self::Plain(stream) => stream,
            Self::Layered(stream) => stream.as_mut(),
        })
    }

    /// Writes at once if it can, which spares a look at the runtime's cold record of the socket.
    /// What is left is for [`Transport::poll_send`].
    pub fn try_send(&mut self, output: &mut BytesMut) -> io::Result<()> {
        if let Self::Plain(stream) = self
            && !output.is_empty()
        {
            match SockRef::from(&*stream).send(output) {
                Ok(written) => output.advance(written),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// Writes as much of `output` as the stream takes.
    pub fn poll_send(
        &mut self,
        context: &mut Context,
        output: &mut BytesMut,
    ) -> Poll<io::Result<()>> {
        while !output.is_empty() {
            match ready!(self.stream().poll_write(context, output))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                written => output.advance(written),
            }
        }
        *output = BytesMut::new();
        self.stream().poll_flush(context)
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
        let read = self.stream().poll_read(context, &mut buffer)?;
        if read.is_pending() && input.is_empty() {
            *input = BytesMut::new();
        }
        ready!(read);
        input.extend_from_slice(buffer.filled());
        Poll::Ready(Ok(buffer.filled().len()))
    }
}

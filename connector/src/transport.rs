//! Byte streams for the protocols that run over one.

use std::io;
use std::mem::MaybeUninit;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::{Buf, BytesMut};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

use crate::{Endpoint, Fault};

const READ_SIZE: usize = 16 << 10;
/// An empty buffer larger than this is freed, so that one burst does not cost memory for good.
const IDLE_CAPACITY: usize = 2 << 10;

pub(crate) trait ByteStream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> ByteStream for T {}

pub(crate) struct Transport(Box<dyn ByteStream>);

pub(crate) type Dialing = Pin<Box<dyn Future<Output = Result<Transport, Fault>> + Send>>;

pub(crate) fn dial(endpoint: Arc<Endpoint>) -> Dialing {
    Box::pin(async move {
        let failed = |error| Fault::connecting(&error);
        let stream = TcpStream::connect(endpoint.addresses.as_slice()).await.map_err(failed)?;
        stream.set_nodelay(true).map_err(failed)?;
        Ok(Transport(Box::new(stream)))
    })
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

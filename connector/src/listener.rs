//! The serving link of the protocols that run over TCP.
//!
//! Each connection is a future that takes what its client asks to the [`Desk`]. They all run inside
//! `poll_get`, so a cut ends them at once.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use futures::{Stream, StreamExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::mpsc::error::TrySendError;
use tokio::sync::mpsc::{self, Receiver, Sender, UnboundedReceiver, UnboundedSender};
use tokio::time::{Instant, timeout};
use tokio_util::sync::CancellationToken;

use crate::alarm::Alarm;
use crate::redial::GOODBYE;
use crate::transport::ByteStream;
use crate::{
    Answer, Endpoint, Event, Fault, FaultKind, Kind, Link, Message, Posted, Ticket, Unsent,
};

/// How long a client may take over a handshake or a request.
pub(crate) const PATIENCE: Duration = Duration::from_secs(30);
const MAX_CONNECTIONS: usize = 16_384;
const MAX_UNANSWERED: usize = 65_536;
/// The items that wait for one stream's client.
const STREAM_BUFFER: usize = 1024;
/// The rest after a failed accept, which most often means that descriptors ran out.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);

pub(crate) type Serve = fn(Box<dyn ByteStream>, Desk) -> BoxFuture<'static, ()>;

type Question = (Ticket, Message, Sender<Answer>);

#[derive(Clone)]
pub(crate) struct Desk {
    questions: Sender<Question>,
    /// Holds at most one entry for each question.
    departures: UnboundedSender<Ticket>,
    tickets: Arc<AtomicU64>,
    /// Fires when the link starts to say goodbye.
    pub closing: CancellationToken,
}

/// The answers to one question. To drop it is to abandon the question.
pub(crate) struct Answers {
    ticket: Ticket,
    receiver: Receiver<Answer>,
    departures: UnboundedSender<Ticket>,
}

impl Desk {
    /// Waits while the link's owner lags. `None` once the link takes no more.
    pub async fn ask(&self, message: Message) -> Option<Answers> {
        let ticket = Ticket(self.tickets.fetch_add(1, Ordering::Relaxed));
        let (sender, receiver) = mpsc::channel(STREAM_BUFFER);
        self.questions.send((ticket, message, sender)).await.ok()?;
        Some(Answers { ticket, receiver, departures: self.departures.clone() })
    }
}

impl Stream for Answers {
    type Item = Answer;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<Option<Answer>> {
        self.receiver.poll_recv(context)
    }
}

impl Drop for Answers {
    fn drop(&mut self) {
        if !self.receiver.is_closed() {
            let _ = self.departures.send(self.ticket);
        }
    }
}

/// What lasts from one `open` to its end.
struct Shift {
    /// `None` during the goodbye.
    listener: Option<TcpListener>,
    /// The end of the goodbye, or of a rest from accepting.
    until: Option<Instant>,
    desk: Desk,
    questions: Receiver<Question>,
    departures: UnboundedReceiver<Ticket>,
    connections: FuturesUnordered<BoxFuture<'static, ()>>,
    /// With whether each is a stream.
    unanswered: HashMap<Ticket, (Sender<Answer>, bool)>,
}

pub(crate) struct Listener {
    endpoint: Arc<Endpoint>,
    serve: Serve,
    address: SocketAddr,
    /// Bound but not listening: clients are refused, and nobody else is given the port.
    reserved: Option<TcpSocket>,
    shift: Option<Shift>,
    tickets: Arc<AtomicU64>,
    news: Option<Event>,
    alarm: Alarm,
    paused: bool,
}

fn reserve(address: SocketAddr) -> io::Result<TcpSocket> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    Ok(socket)
}

pub(crate) fn cannot_listen(error: io::Error) -> Fault {
    let kind = match error.kind() {
        io::ErrorKind::AddrInUse | io::ErrorKind::AddrNotAvailable => FaultKind::Misconfigured,
        _ => Fault::connecting(&error).kind,
    };
    Fault::new(kind, format!("cannot listen: {error}"))
}

impl Listener {
    pub fn bind(endpoint: Arc<Endpoint>, address: SocketAddr, serve: Serve) -> Result<Self, Fault> {
        if endpoint.is_secure() && endpoint.server_tls.is_none() {
            return Err(Fault::new(FaultKind::Misconfigured, "TLS needs a certificate and a key"));
        }
        let socket = reserve(address).map_err(cannot_listen)?;
        Ok(Self {
            endpoint,
            serve,
            address: socket.local_addr().map_err(cannot_listen)?,
            reserved: Some(socket),
            shift: None,
            tickets: Arc::default(),
            news: None,
            alarm: Alarm::default(),
            paused: false,
        })
    }

    fn listen(&mut self) -> io::Result<Shift> {
        let socket = self.reserved.take().map_or_else(|| reserve(self.address), Ok)?;
        let (ask, questions) = mpsc::channel(64);
        let (depart, departures) = mpsc::unbounded_channel();
        let (tickets, closing) = (self.tickets.clone(), CancellationToken::new());
        Ok(Shift {
            listener: Some(socket.listen(4096)?),
            until: None,
            desk: Desk { questions: ask, departures: depart, tickets, closing },
            questions,
            departures,
            connections: FuturesUnordered::new(),
            unanswered: HashMap::new(),
        })
    }

    fn stop_listening(&mut self) {
        if self.shift.as_mut().and_then(|shift| shift.listener.take()).map(drop).is_some() {
            self.reserved = reserve(self.address).ok();
        }
    }

    fn accept(&mut self, context: &mut Context) {
        let Some(shift) = &mut self.shift else { return };
        let Some(listener) = &shift.listener else { return };
        while shift.connections.len() < MAX_CONNECTIONS
            && (shift.until.is_none() || self.alarm.poll(context, shift.until).is_ready())
        {
            shift.until = None;
            match listener.poll_accept(context) {
                Poll::Pending => return,
                Poll::Ready(Err(_)) => shift.until = Some(Instant::now() + ACCEPT_PAUSE),
                Poll::Ready(Ok((stream, _))) => {
                    let (endpoint, desk) = (self.endpoint.clone(), shift.desk.clone());
                    shift.connections.push(Box::pin(welcome(stream, endpoint, self.serve, desk)));
                }
            }
        }
    }
}

async fn welcome(stream: TcpStream, endpoint: Arc<Endpoint>, serve: Serve, desk: Desk) {
    let _ = stream.set_nodelay(true);
    let stream: Box<dyn ByteStream> = match &endpoint.server_tls {
        Some(tls) => match timeout(PATIENCE, Box::pin(tls.0.accept(stream))).await {
            Ok(Ok(stream)) => Box::new(stream),
            _ => return,
        },
        None => Box::new(stream),
    };
    serve(stream, desk).await;
}

impl Link for Listener {
    fn open(&mut self) {
        self.news = Some(match self.listen() {
            Ok(shift) => {
                self.shift = Some(shift);
                Event::Connected
            }
            Err(error) => Event::Failed(cannot_listen(error)),
        });
    }

    /// The answers already given still go out.
    fn close(&mut self) {
        self.stop_listening();
        if let Some(shift) = &mut self.shift {
            shift.until = Some(Instant::now() + GOODBYE);
            shift.desk.closing.cancel();
            shift.questions.close();
            while shift.questions.try_recv().is_ok() {}
            shift.unanswered.clear();
        }
    }

    fn cut(&mut self) {
        self.stop_listening();
        (self.shift, self.news) = (None, None);
    }

    fn forget(&mut self) -> bool {
        false
    }

    fn can_post(&self) -> bool {
        false
    }

    fn post(&mut self, _: Message, _: u64) -> Result<Posted, String> {
        Err("a server only answers".into())
    }

    fn answer(&mut self, ticket: Ticket, answer: Answer) -> Result<(), Unsent> {
        let unanswered = &mut self.shift.as_mut().ok_or(Unsent::Gone)?.unanswered;
        let (sender, is_stream) = unanswered.get(&ticket).ok_or(Unsent::Gone)?;
        let goes_on = *is_stream && matches!(answer, Answer::Accept | Answer::Reply(_));
        match sender.try_send(answer) {
            Err(TrySendError::Full(_)) => return Err(Unsent::Full),
            Err(TrySendError::Closed(_)) => return Err(Unsent::Gone),
            Ok(()) if goes_on => {}
            Ok(()) => drop(unanswered.remove(&ticket)),
        }
        Ok(())
    }

    fn pause(&mut self, paused: bool) {
        self.paused = paused;
    }

    fn bound(&self) -> Option<SocketAddr> {
        Some(self.address)
    }

    fn poll_get(&mut self, context: &mut Context) -> Poll<Event> {
        if let Some(event) = self.news.take() {
            return Poll::Ready(event);
        }
        self.accept(context);
        let Some(shift) = &mut self.shift else { return Poll::Pending };
        let was_full = shift.connections.len() >= MAX_CONNECTIONS;
        while let Poll::Ready(Some(())) = shift.connections.poll_next_unpin(context) {
            if was_full {
                context.waker().wake_by_ref();
            }
        }
        if shift.listener.is_none() {
            if !shift.connections.is_empty() {
                ready!(self.alarm.poll(context, shift.until));
            }
            self.shift = None;
            return Poll::Ready(Event::Closed);
        }
        while let Poll::Ready(Some(ticket)) = shift.departures.poll_recv(context) {
            if shift.unanswered.remove(&ticket).is_some() {
                return Poll::Ready(Event::Abandoned { ticket });
            }
        }
        while !self.paused
            && shift.unanswered.len() < MAX_UNANSWERED
            && let Some((ticket, message, sender)) = ready!(shift.questions.poll_recv(context))
        {
            // A one-way message counts even if its sender has left.
            if !sender.is_closed() {
                shift.unanswered.insert(ticket, (sender, message.kind() == Kind::Open));
            } else if message.kind() == Kind::Open {
                continue;
            }
            return Poll::Ready(Event::Asked { ticket, message });
        }
        Poll::Pending
    }
}

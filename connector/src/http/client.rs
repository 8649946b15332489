//! The client: a pool of kept-alive connections, each with one exchange at a time.

use std::collections::HashMap;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use futures::future::{AbortHandle, BoxFuture, abortable};
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use http_body_util::{BodyExt, Full, LengthLimitError, Limited};
use hyper::body::Incoming;
use hyper::client::conn::http1::{self, SendRequest};
use hyper::header::{self, HeaderValue};
use hyper::{Request, Response};
use hyper_util::rt::TokioIo;
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout};
use url::Position;

use super::events::{Decoder, Heard};
use super::{
    EVENT_STREAM, ONE_WAY, PREFER, authorization, mentions, read_headers, target, write_headers,
};
use crate::redial::{Dialer, Line, Redial};
use crate::transport::{ByteStream, connect};
use crate::{Endpoint, Event, Fault, Identity, Kind, Link, MAX_MESSAGE, Message, Posted};

const DEFAULT_WINDOW: u16 = 64;
/// How long a server may take over a one-way message.
const PATIENCE: Duration = Duration::from_secs(30);

pub(crate) fn link(endpoint: Arc<Endpoint>, identity: Identity) -> Box<dyn Link> {
    let qos = endpoint.qos;
    Redial::link(Arc::new(Site { endpoint, identity }), qos)
}

struct Site {
    endpoint: Arc<Endpoint>,
    identity: Identity,
}

type Driver = http1::Connection<TokioIo<Box<dyn ByteStream>>, Full<Bytes>>;

struct Socket {
    requests: SendRequest<Full<Bytes>>,
    driver: Box<Driver>,
}

/// A finished job: the tag of its exchange, and the connection if that can be used again.
type Done = (Option<u64>, Result<Option<Socket>, Fault>);

struct Pool {
    site: Arc<Site>,
    idle: Vec<Socket>,
    jobs: FuturesUnordered<BoxFuture<'static, Option<Done>>>,
    running: HashMap<u64, (AbortHandle, Kind)>,
    streams: usize,
    report: mpsc::Sender<Event>,
    reports: mpsc::Receiver<Event>,
    fault: Option<Fault>,
    leaving: bool,
}

impl Dialer for Arc<Site> {
    fn dial(&mut self) -> Box<dyn Line> {
        let (report, reports) = mpsc::channel(16);
        let (site, first) = (self.clone(), report.clone());
        let opening = async move {
            let socket = site.open().await;
            if socket.is_ok() {
                first.send(Event::Connected).await.ok()?;
            }
            Some((None, socket.map(Some)))
        };
        Box::new(Pool {
            site: self.clone(),
            idle: Vec::new(),
            jobs: FuturesUnordered::from_iter([opening.boxed()]),
            running: HashMap::new(),
            streams: 0,
            report,
            reports,
            fault: None,
            leaving: false,
        })
    }
}

fn broken(error: impl std::error::Error) -> Fault {
    Fault::broken(error.source().map_or_else(|| error.to_string(), ToString::to_string))
}

impl Site {
    async fn open(&self) -> Result<Socket, Fault> {
        let stream = connect(&self.endpoint, self.identity.tls.as_ref()).await?;
        let (requests, driver) = http1::handshake(TokioIo::new(stream)).await.map_err(broken)?;
        Ok(Socket { requests, driver: Box::new(driver) })
    }

    fn request(&self, message: &Message) -> Result<Request<Full<Bytes>>, String> {
        let url = &self.endpoint.url;
        let mut request = Request::builder()
            .method(message.verb())
            .uri(target(url, message))
            .header(header::HOST, &url[Position::BeforeHost..Position::AfterPort])
            .body(Full::new(message.payload.clone()))
            .map_err(|error| error.to_string())?;
        let headers = request.headers_mut();
        if let Some(login) = self.identity.login_at(&self.endpoint) {
            let value = authorization(login).ok_or("the token holds a control character")?;
            headers.insert(header::AUTHORIZATION, value);
        }
        match message.kind() {
            Kind::OneWay => headers.insert(PREFER, HeaderValue::from_static(ONE_WAY)),
            Kind::Open => headers.insert(header::ACCEPT, HeaderValue::from_static(EVENT_STREAM)),
            Kind::Request => None,
            Kind::Read | Kind::Take => return Err("HTTP has no read or take".into()),
        };
        write_headers(message, headers)?;
        Ok(request)
    }
}

struct Exchange {
    tag: u64,
    kind: Kind,
    report: mpsc::Sender<Event>,
}

impl Exchange {
    async fn run(
        self,
        site: Arc<Site>,
        mut idle: Option<Socket>,
        request: Request<Full<Bytes>>,
    ) -> Result<Option<Socket>, Fault> {
        // The server may have closed a connection while it lay idle.
        if let Some(socket) = &mut idle
            && futures::poll!(&mut *socket.driver).is_ready()
        {
            idle = None;
        }
        let Socket { mut requests, mut driver } = match idle {
            Some(socket) => socket,
            None => Box::pin(site.open()).await?,
        };
        let reusable = {
            let talk = async {
                requests.ready().await.map_err(broken)?;
                self.hear(requests.send_request(request).await.map_err(broken)?).await
            };
            tokio::pin!(talk);
            tokio::select! {
                biased;
                heard = &mut talk => heard?,
                _ = &mut *driver => {
                    // Whatever it read before it ended is still to be had.
                    drop(driver);
                    return talk.await.map(|_| None);
                }
            }
        };
        Ok(reusable.then_some(Socket { requests, driver }))
    }

    async fn tell(&self, event: Event) {
        let _ = self.report.send(event).await;
    }

    /// Returns whether the response was read to its end.
    async fn hear(&self, response: Response<Incoming>) -> Result<bool, Fault> {
        let (tag, (head, body)) = (self.tag, response.into_parts());
        let status = head.status.as_u16();
        if self.kind == Kind::Open && head.status.is_success() {
            self.tell(Event::Confirmed { tag }).await;
            if mentions(&head.headers, header::CONTENT_TYPE, EVENT_STREAM) {
                return self.follow(body).await.map(|()| false);
            }
        }
        let payload = match Limited::new(body, MAX_MESSAGE).collect().await {
            Ok(collected) => collected.to_bytes(),
            Err(error) if error.is::<LengthLimitError>() => {
                let reason = "the response is larger than 17 MiB".into();
                self.tell(Event::Refused { tag, reason }).await;
                return Ok(false);
            }
            Err(error) => return Err(Fault::broken(error)),
        };
        let message = || {
            read_headers(Message::new("", payload), &head.headers).with(|d| d.status = Some(status))
        };
        self.tell(match self.kind {
            _ if !head.status.is_success() => Event::Declined { tag, status, message: message() },
            Kind::OneWay => Event::Confirmed { tag },
            Kind::Open if status == 204 => Event::Ended { tag },
            _ => Event::Replied { tag, message: message() },
        })
        .await;
        if self.kind == Kind::Open {
            self.tell(Event::Ended { tag }).await;
        }
        Ok(!mentions(&head.headers, header::CONNECTION, "close"))
    }

    async fn follow(&self, mut body: Incoming) -> Result<(), Fault> {
        let (tag, mut decoder) = (self.tag, Decoder::default());
        while let Some(frame) = body.frame().await {
            let chunk = frame.map_err(broken)?.into_data().unwrap_or_default();
            let mut rest = &chunk[..];
            while let Some(heard) =
                decoder.next(&mut rest, Instant::now()).map_err(Fault::broken)?
            {
                let Heard::Item(message) = heard else {
                    self.tell(Event::Ended { tag }).await;
                    return Ok(());
                };
                self.tell(Event::Replied { tag, message }).await;
            }
        }
        Err(Fault::broken("the server closed the stream"))
    }
}

impl Pool {
    fn finish(&mut self, tag: u64) {
        if let Some((job, kind)) = self.running.remove(&tag) {
            job.abort();
            self.streams -= usize::from(kind == Kind::Open);
        }
    }
}

impl Line for Pool {
    fn has_room(&self) -> bool {
        let window = self.site.endpoint.window.unwrap_or(DEFAULT_WINDOW);
        self.fault.is_none() && self.running.len() - self.streams < window.into()
    }

    fn send(&mut self, message: &Message, tag: u64) -> Result<Posted, String> {
        let (request, kind) = (self.site.request(message)?, message.kind());
        let exchange = Exchange { tag, kind, report: self.report.clone() };
        let run = exchange.run(self.site.clone(), self.idle.pop(), request);
        let (job, handle) = abortable(async move {
            let silent = |_| Err(Fault::broken(format!("the server sent nothing in {PATIENCE:?}")));
            match kind {
                Kind::OneWay => (Some(tag), timeout(PATIENCE, run).await.unwrap_or_else(silent)),
                _ => (Some(tag), run.await),
            }
        });
        self.finish(tag);
        self.jobs.push(job.map(Result::ok).boxed());
        self.running.insert(tag, (handle, kind));
        self.streams += usize::from(kind == Kind::Open);
        Ok(Posted::Unconfirmed)
    }

    fn cancel(&mut self, _: &Message, tag: u64) {
        self.finish(tag);
    }

    /// One-way messages get to finish.
    fn leave(&mut self) {
        let waiting = self.running.iter().filter(|(_, (_, kind))| *kind != Kind::OneWay);
        for tag in waiting.map(|(&tag, _)| tag).collect::<Vec<_>>() {
            self.finish(tag);
        }
        self.leaving = true;
    }

    fn poll(&mut self, context: &mut Context, paused: bool) -> Poll<Event> {
        while let Poll::Ready(Some(done)) = self.jobs.poll_next_unpin(context) {
            let Some((tag, result)) = done else { continue };
            tag.into_iter().for_each(|tag| self.finish(tag));
            match result {
                Ok(socket) => self.idle.extend(socket),
                Err(fault) => self.fault = Some(fault),
            }
        }
        if paused {
            return Poll::Pending;
        } else if let Poll::Ready(Some(event)) = self.reports.poll_recv(context) {
            return Poll::Ready(event);
        }
        match self.fault.take_if(|_| self.reports.is_empty()) {
            Some(fault) => Poll::Ready(Event::Failed(fault)),
            None if self.leaving && self.jobs.is_empty() && self.reports.is_empty() => {
                Poll::Ready(Event::Closed)
            }
            None => Poll::Pending,
        }
    }
}

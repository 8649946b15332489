//! A device that takes one-way messages: a subscriber, a server or a consumer. Each real arrival
//! passes through the device's own stations before the app has it.

use ebbtide_connector::{Answer, Event, Kind, Message, Presence};
use ebbtide_model::direct;
use ebbtide_model::pubsub::Subscriber;
use ebbtide_model::station::Job;
use ebbtide_model::stream::{SessionLog, Sessions};
use ebbtide_proto::Receipt;
use ebbtide_spec::{DeviceId, Interaction};

use super::gates::{Gates, Hours};
use super::inbox::Inbox;
use super::stream::Opener;
use super::{Device, Incident, Moment, Outlet, Script};

#[expect(clippy::large_enum_variant, reason = "the common case is spared a second allocation")]
enum Way {
    FromBroker { stations: Subscriber, gates: Gates, stream: Option<Box<(Opener, SessionLog)>> },
    FromPeer(Box<(direct::Receiver, Hours)>),
}

pub(crate) struct Receiver {
    id: DeviceId,
    way: Way,
    pub(super) inbox: Inbox,
}

impl Receiver {
    pub fn new(id: DeviceId, script: &Script) -> Self {
        let (plan, expiry) = (script.plan(id), script.scenario.expiry);
        let stream = || {
            let sessions = Sessions::of_subscriber(&plan, expiry);
            let spans = sessions
                .clone()
                .filter_map(|session| Some(session.request.uplink.ok()?.sent..session.end));
            Box::new((
                Opener::new(id, plan.group.topic.for_device(id.index), spans),
                SessionLog::new(sessions),
            ))
        };
        let way = match plan.group.role.is_direct() {
            true => Way::FromPeer(Box::new((
                direct::Receiver::new(&plan, expiry),
                Hours::of(id, script),
            ))),
            false => Way::FromBroker {
                stations: Subscriber::new(&plan, expiry, None),
                gates: Gates::of(id, script),
                stream: (plan.group.interaction == Interaction::Stream).then(stream),
            },
        };
        Self { id, way, inbox: Inbox::new(id) }
    }

    pub(super) fn receive(&mut self, message: &Message, moment: &mut Moment) {
        // A retained copy is a broker's answer to a subscription, and no delivery.
        if !message.details().retained
            && let Err((kind, reason)) = self.take(&message.payload, moment)
        {
            moment.tally.groups[self.id.group].incident(kind, reason);
        }
    }

    fn take(&mut self, payload: &[u8], moment: &mut Moment) -> Result<(), Incident> {
        let (now, script) = (moment.now, moment.script);
        let header = script.header(payload)?;
        let mut closed = false;
        if let Way::FromBroker { stream: Some(stream), .. } = &mut self.way {
            // A subscription outlasts its session while the device cannot say that it has ended.
            if stream.1.at(header.birth).is_none() {
                return Ok(());
            }
            closed = stream.1.at(header.sent).is_none();
        }
        let Some(arrival) = self.inbox.admit(&header, moment)? else { return Ok(()) };
        let job = Job::new(header.birth, script.scenario.groups[header.sender.group].lifetime);
        let end = match &mut self.way {
            Way::FromPeer(way) => way.0.receive(now, job, arrival.key()),
            Way::FromBroker { stations, gates, .. } => {
                // The model's broker would not have passed these on, so they take no service here.
                let waited = job.impatient && !gates.stayed_online(header.sent, now);
                let dead = waited || header.sent > job.deadline;
                if dead || closed {
                    arrival
                        .note(if dead { Receipt::Late } else { Receipt::DroppedOffline }, moment);
                    return Ok(());
                }
                stations.receive(now, job, arrival.key())
            }
        };
        self.inbox.settle(arrival, job, end, moment)
    }
}

impl Device for Receiver {
    fn advance(&mut self, moment: &mut Moment, outlet: &mut dyn Outlet) -> bool {
        self.inbox.advance(moment);
        if let Way::FromBroker { stream: Some(stream), .. } = &mut self.way {
            stream.0.advance(moment, outlet);
        }
        false
    }

    fn handle(&mut self, event: Event, moment: &mut Moment, outlet: &mut dyn Outlet) {
        match (event, &mut self.way) {
            (Event::Received(message), _) => self.receive(&message, moment),
            (Event::Asked { ticket, message }, _) => {
                let opens = message.kind() == Kind::Open;
                let _asker_left =
                    outlet.answer(ticket, if opens { Answer::End } else { Answer::Accept });
                if !opens {
                    self.receive(&message, moment);
                }
            }
            (event, Way::FromBroker { stream: Some(stream), .. }) => stream.0.handle(event, moment),
            _ => {}
        }
    }

    fn presence(&mut self, now: f64) -> Presence {
        match &mut self.way {
            Way::FromPeer(way) => way.1.presence(now, false),
            Way::FromBroker { gates, stream, .. } => {
                gates.lingering(now, stream.as_ref().is_some_and(|stream| stream.0.is_opening(now)))
            }
        }
    }

    fn next_wake(&self, now: f64) -> f64 {
        self.inbox.next_wake().min(match &self.way {
            Way::FromPeer(way) => way.1.next_edge(),
            Way::FromBroker { gates, stream: None, .. } => gates.next_edge(),
            Way::FromBroker { gates, stream: Some(stream), .. } => {
                gates.next_edge().min(stream.0.next_wake(now))
            }
        })
    }

    fn finish(&mut self, moment: &mut Moment) {
        self.inbox.finish(moment);
    }
}

//! MQTT 5 on the wire.

use std::fmt::Debug;

use bytes::BytesMut;
use rumqttc::v5::mqttbytes::v5::{self as wire, ConnectReturnCode, Packet, SubscribeReasonCode};
use rumqttc::v5::mqttbytes::{Error, QoS};

use super::packet::{Incoming, Limits, MAX_INCOMING, Outgoing, Publish, malformed, qos_of};
use crate::{Fault, FaultKind};

const DISCONNECT: u8 = 0xE0;

pub(super) fn encode(
    packet: Outgoing,
    size_limit: Option<u32>,
    output: &mut BytesMut,
) -> Result<(), String> {
    let level = |qos| [QoS::AtMostOnce, QoS::AtLeastOnce, QoS::ExactlyOnce][qos as usize];
    let packet = match packet {
        Outgoing::Connect { client_id, login, keep_alive, session_expiry } => {
            let properties = wire::ConnectProperties {
                session_expiry_interval: session_expiry,
                // The protocol's default, spelt out: without it Mosquitto sends 20 at a time, and
                // stalls behind 20 expired messages.
                receive_maximum: Some(u16::MAX),
                ..wire::ConnectProperties::new()
            };
            let connect = wire::Connect {
                keep_alive,
                client_id: client_id.into(),
                clean_start: session_expiry.is_none(),
                properties: Some(properties),
            };
            Packet::Connect(
                connect,
                None,
                login.map(|l| wire::Login::new(&l.username, &l.password)),
            )
        }
        Outgoing::Subscribe { id, filter, qos } => {
            let filters = vec![wire::Filter::new(filter, level(qos))];
            Packet::Subscribe(wire::Subscribe { pkid: id, filters, properties: None })
        }
        Outgoing::Publish(publish) => Packet::Publish(wire::Publish {
            dup: publish.duplicate,
            qos: level(publish.qos),
            retain: false,
            topic: publish.topic,
            pkid: publish.id,
            payload: publish.payload,
            properties: publish.expiry.map(|seconds| wire::PublishProperties {
                message_expiry_interval: Some(seconds),
                ..Default::default()
            }),
        }),
        Outgoing::PubAck(id) => Packet::PubAck(wire::PubAck::new(id, None)),
        Outgoing::PubRec(id) => Packet::PubRec(wire::PubRec::new(id, None)),
        Outgoing::PubRel(id) => Packet::PubRel(wire::PubRel::new(id, None)),
        Outgoing::PubComp(id) => Packet::PubComp(wire::PubComp::new(id, None)),
        Outgoing::PingReq => Packet::PingReq(wire::PingReq),
        Outgoing::Disconnect => Packet::Disconnect(wire::Disconnect::new(
            wire::DisconnectReasonCode::NormalDisconnection,
        )),
    };
    packet.write(output, size_limit).map(drop).map_err(|error| match error {
        Error::OutgoingPacketTooLarge { max, .. } => {
            format!("larger than the broker's maximum packet size of {max} bytes")
        }
        error => error.to_string(),
    })
}

pub(super) fn decode(input: &mut BytesMut) -> Result<Option<Incoming>, Fault> {
    // rumqttc rejects the valid short forms of DISCONNECT.
    match input[..] {
        [DISCONNECT, 0, ..] => return Err(disconnected(0)),
        [DISCONNECT, 1..0x80, reason, ..] => return Err(disconnected(reason)),
        _ => {}
    }
    let length = input.len();
    let packet = match Packet::read(input, Some(MAX_INCOMING as u32)) {
        Ok(packet) => packet,
        // rumqttc also says so of a whole frame whose contents are cut short.
        Err(Error::InsufficientBytes(_)) if input.len() == length => return Ok(None),
        Err(_) => return Err(malformed()),
    };
    Ok(Some(match packet {
        Packet::ConnAck(ack) => connection_answer(ack)?,
        Packet::SubAck(ack) => Incoming::SubAck(match ack.return_codes[..] {
            [SubscribeReasonCode::Success(granted)] => Ok(qos_of(granted as u8)),
            [refusal] => Err(format!("{refusal:?}")),
            _ => return Err(malformed()),
        }),
        Packet::Publish(publish) => Incoming::Publish(Publish {
            id: publish.pkid,
            qos: qos_of(publish.qos as u8),
            duplicate: publish.dup,
            topic: publish.topic,
            payload: publish.payload,
            expiry: publish.properties.and_then(|properties| properties.message_expiry_interval),
        }),
        Packet::PubAck(ack) => {
            let fine = [wire::PubAckReason::Success, wire::PubAckReason::NoMatchingSubscribers];
            Incoming::PubAck { id: ack.pkid, refusal: refusal(ack.reason, &fine) }
        }
        Packet::PubRec(ack) => {
            let fine = [wire::PubRecReason::Success, wire::PubRecReason::NoMatchingSubscribers];
            Incoming::PubRec { id: ack.pkid, refusal: refusal(ack.reason, &fine) }
        }
        Packet::PubRel(release) => Incoming::PubRel(release.pkid),
        // "Not found" is the normal answer to a PUBREL that was sent again.
        Packet::PubComp(ack) => Incoming::PubComp { id: ack.pkid },
        Packet::PingResp(_) => Incoming::PingResp,
        Packet::Disconnect(goodbye) => return Err(disconnected(goodbye.reason_code as u8)),
        _ => return Err(malformed()),
    }))
}

fn connection_answer(ack: wire::ConnAck) -> Result<Incoming, Fault> {
    let refused = |kind| Err(Fault::new(kind, format!("the broker answered {:?}", ack.code)));
    match ack.code {
        ConnectReturnCode::Success => {}
        ConnectReturnCode::BadUserNamePassword | ConnectReturnCode::NotAuthorized => {
            return refused(FaultKind::Unauthorized);
        }
        _ => return refused(FaultKind::Rejected),
    }
    let limits = ack.properties.map(|properties| Limits {
        receive_maximum: properties.receive_max,
        maximum_qos: properties.max_qos.map(qos_of),
        packet_size: properties.max_packet_size,
        keep_alive: properties.server_keep_alive,
    });
    Ok(Incoming::ConnAck {
        session_present: ack.session_present,
        limits: limits.unwrap_or_default(),
    })
}

fn refusal<Reason: Debug + PartialEq>(reason: Reason, fine: &[Reason]) -> Option<String> {
    (!fine.contains(&reason)).then(|| format!("{reason:?}"))
}

fn disconnected(reason: u8) -> Fault {
    Fault::broken(match wire::DisconnectReasonCode::try_from(reason) {
        Ok(reason) => format!("the broker disconnected with {reason:?}"),
        Err(_) => format!("the broker disconnected with reason {reason:#04x}"),
    })
}

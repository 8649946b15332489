//! The tuple space against Redis.

use std::collections::BTreeSet;
use std::time::Duration;

use ebbtide_connector::*;
use ebbtide_peers::{Peer, redis};
use ebbtide_spec::{Login, Protocol};

use crate::support::*;

async fn member(server: &Peer) -> Connection {
    connected(&endpoint(Protocol::Redis, &server.url("redis"), RELIABLE).await, device("d")).await
}

fn wanted(kind: Kind, template: &'static str) -> Message {
    Message::new(template, "").of_kind(kind)
}

async fn seek(member: &mut Connection, kind: Kind, template: &'static str) -> Option<Message> {
    // A tuple that is there comes back before the write behind it is confirmed.
    member.post(wanted(kind, template), 1).unwrap();
    member.post(Message::new("$marker", "").expiring(soon(0)), 2).unwrap();
    let Event::Replied { tag: 1, message } = next(member).await else {
        member.control(1, Control::Close);
        send(member, Message::new("$marker", "").expiring(soon(0))).await;
        return None;
    };
    await_event!(*member, Event::Confirmed { tag: 2 });
    Some(message)
}

#[tokio::test]
async fn a_read_gives_each_live_match_once_and_a_take_removes_it() {
    let server = redis(&[]);
    let mut device = member(&server).await;
    send(&mut device, Message::new("road/1/speed", "expired").expiring(soon(1))).await;
    let tuples =
        [("road/2/speed", noise(100_000)), ("rail/1/speed", vec![]), ("road/1/speed", noise(9))];
    let tuples = tuples.map(|(topic, payload)| Message::new(topic, payload));
    for tuple in &tuples {
        send(&mut device, tuple.clone()).await;
    }
    tokio::time::sleep(Duration::from_millis(10)).await;
    for expected in [Some(&tuples[0]), Some(&tuples[2]), None] {
        assert_eq!(seek(&mut device, Kind::Read, "road/+/speed").await.as_ref(), expected);
    }
    assert_eq!(seek(&mut device, Kind::Take, "road/#").await.as_ref(), Some(&tuples[0]));
    assert_eq!(seek(&mut device, Kind::Take, "road/1/speed").await.as_ref(), Some(&tuples[2]));
    assert_eq!(seek(&mut device, Kind::Read, "road/#").await, None);
    device.post(wanted(Kind::Take, "rail/+").expiring(soon(30)), 5).unwrap();
    await_event!(device, Event::TimedOut { tag: 5 });
    device.forget().await.unwrap();
    assert_eq!(
        run(command(&format!("redis-cli -h 127.0.0.1 -p {} keys *", server.port()))).await.trim(),
        ""
    );
}

#[tokio::test]
async fn a_write_reaches_every_waiting_reader_and_the_first_taker_that_is_still_there() {
    let server = redis(&[]);
    let mut waiters = Vec::new();
    for (kind, template) in
        [(Kind::Take, "a/b"), (Kind::Take, "a/+"), (Kind::Take, "a/b"), (Kind::Read, "a/#")]
    {
        let mut waiter = member(&server).await;
        waiter.post(wanted(kind, template), 1).unwrap();
        send(&mut waiter, Message::new("other", "")).await;
        waiters.push(waiter);
    }
    waiters[0].want(Presence::Cut);
    send(&mut member(&server).await, Message::new("a/b", "x").expiring(soon(60_000))).await;
    for index in [1, 3] {
        await_event!(waiters[index], Event::Replied { message, .. } if message.payload == "x" && message.expires.is_some());
    }
    idle(&mut waiters[2]).await;

    let reader = &mut waiters[3];
    (1..=2).for_each(|tag| _ = reader.post(wanted(Kind::Read, "c"), tag).unwrap());
    send(reader, Message::new("other", "")).await;
    for (tag, payload) in [(1, "first"), (2, "second")] {
        send(&mut member(&server).await, Message::new("c", payload)).await;
        await_event!(*reader, Event::Replied { tag: read, message } if read == tag && message.payload == payload);
    }
    assert_eq!(seek(reader, Kind::Read, "c").await, None);
}

#[tokio::test]
async fn racing_takers_get_each_tuple_once() {
    let server = redis(&[]);
    let (found, mut finds) = tokio::sync::mpsc::unbounded_channel();
    for _ in 0..8 {
        let (mut taker, found) = (member(&server).await, found.clone());
        tokio::spawn(async move {
            // So brief that timeouts race with writes.
            for tag in 0.. {
                taker.post(wanted(Kind::Take, "job/+").expiring(soon(2)), tag).unwrap();
                loop {
                    match next(&mut taker).await {
                        Event::Received(late) => found.send(late.payload).unwrap(),
                        Event::Replied { message, .. } => {
                            break found.send(message.payload).unwrap();
                        }
                        Event::TimedOut { .. } => break,
                        event => panic!("{event:?}"),
                    }
                }
            }
        });
    }
    let (mut writer, mut taken) = (member(&server).await, BTreeSet::new());
    for job in 0..500 {
        send(&mut writer, Message::new(format!("job/{}", job % 7), job.to_string())).await;
    }
    while taken.len() < 500 {
        assert!(taken.insert(tokio::time::timeout(PATIENCE, finds.recv()).await.unwrap()));
    }
    assert_eq!(seek(&mut writer, Kind::Read, "job/+").await, None);
}

#[tokio::test]
async fn a_write_sent_again_makes_no_second_tuple() {
    let mut server = redis(&[]);
    let mut writer = member(&server).await;
    server.signal("STOP");
    writer.post(Message::new("once", "x"), 1).unwrap();
    idle(&mut writer).await;
    writer.want(Presence::Cut);
    server.signal("CONT");
    writer.want(Presence::Online);
    await_event!(writer, Event::Confirmed { tag: 1 });
    assert!(seek(&mut writer, Kind::Take, "once").await.is_some());
    assert_eq!(seek(&mut writer, Kind::Take, "once").await, None);
}

#[tokio::test]
async fn the_password_and_the_database_are_used() {
    let server = redis(&["--requirepass", "s3cret"]);
    let mut endpoint =
        endpoint(Protocol::Redis, &format!("{}/3", server.url("redis")), RELIABLE).await;
    assert_eq!(refusal(&endpoint, device("d")).await.kind, FaultKind::Unauthorized);
    endpoint.login = Some(Login { username: String::new(), password: "s3cret".into() });
    send(&mut connected(&endpoint, device("d")).await, Message::new("t", "x")).await;
    let line =
        format!("redis-cli -h 127.0.0.1 -p {} -a s3cret -n 3 zcard ebbtide:topic:t", server.port());
    assert_eq!(run(command(&line)).await, "1\n");
}

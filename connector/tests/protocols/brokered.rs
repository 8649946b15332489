//! What every protocol with a broker must do. Each check has topics and client ids of its own.

use ebbtide_connector::*;

use crate::support::*;

pub async fn keeps_messages_for_an_absent_subscriber(endpoint: &Endpoint) {
    let mut subscriber = connected(endpoint, device("keeper").subscribed_to("kept/+/#")).await;
    let mut publisher = connected(endpoint, device("sender")).await;
    for (round, absence) in [Presence::Asleep, Presence::Cut].into_iter().enumerate() {
        subscriber.want(absence);
        subscriber.close().await;
        let messages =
            (0..3).map(|index| Message::new(format!("kept/{round}/v1.{index}"), noise(300)));
        for message in messages.clone() {
            send(&mut publisher, message).await;
        }
        subscriber.want(Presence::Online);
        for message in messages {
            assert_eq!(received(&mut subscriber).await, message);
        }
        idle(&mut subscriber).await;
    }
    subscriber.forget().await.unwrap();
    send(&mut publisher, Message::new("kept/x/y", "nobody's")).await;
    idle(&mut connected(endpoint, device("keeper").subscribed_to("kept/+/#")).await).await;
}

pub async fn sends_again_what_was_not_acknowledged(endpoint: &Endpoint) {
    let mut manual = endpoint.clone();
    manual.manual_ack = true;
    let mut subscriber = connected(&manual, device("careful").subscribed_to("manual/x")).await;
    let mut publisher = connected(endpoint, device("giver")).await;
    send(&mut publisher, Message::new("manual/x", "first")).await;
    let stale = await_event!(subscriber, Event::Asked { ticket, .. } => ticket);
    subscriber.want(Presence::Cut);
    subscriber.want(Presence::Online);
    let ticket = await_event!(subscriber, Event::Asked { ticket, message } if message.payload == "first" => ticket);
    assert_eq!(subscriber.answer(stale, Answer::Accept), Err(Unsent::Gone));
    subscriber.answer(ticket, Answer::Accept).unwrap();
    subscriber.close().await;
    subscriber.connect(|event| panic!("{event:?}")).await.unwrap();
    subscriber.pause(true);
    send(&mut publisher, Message::new("manual/x", "second")).await;
    idle(&mut subscriber).await;
    subscriber.pause(false);
    await_event!(subscriber, Event::Asked { message, .. } if message.payload == "second");
}

pub async fn streams_only_while_open(endpoint: &Endpoint) {
    let mut listener = connected(endpoint, device("listener")).await;
    let mut publisher = connected(endpoint, device("source")).await;
    listener.post(Message::new("stream/+", "").of_kind(Kind::Open), 1).unwrap();
    for stop in [Control::Suspend, Control::Close] {
        await_event!(listener, Event::Confirmed { tag: 1 });
        send(&mut publisher, Message::new("stream/a", "heard")).await;
        assert_eq!(received(&mut listener).await.payload, "heard");
        listener.control(1, stop);
        // Once this is confirmed, the broker has seen the control too.
        send(&mut listener, Message::new("elsewhere", "")).await;
        send(&mut publisher, Message::new("stream/a", "missed")).await;
        listener.control(1, Control::Resume);
    }
    idle(&mut listener).await;
}

pub async fn shares_messages_out_once(endpoint: &Endpoint) {
    let worker = |name| device(name).subscribed_to("jobs/#").sharing("pool");
    let (mut first, mut second) =
        (connected(endpoint, worker("w1")).await, connected(endpoint, worker("w2")).await);
    let mut publisher = connected(endpoint, device("boss")).await;
    for job in ["a", "b"] {
        send(&mut publisher, Message::new("jobs/x", job)).await;
    }
    assert_ne!(received(&mut first).await, received(&mut second).await);
    tokio::join!(idle(&mut first), idle(&mut second));
}

pub async fn carries_requests_and_replies(endpoint: &Endpoint) {
    let mut responder =
        connected(endpoint, device("oracle").subscribed_to("ask/x").responding()).await;
    let mut asker = connected(endpoint, device("asker").replied_at("replies/asker")).await;
    let request = |payload| Message::new("ask/x", payload).of_kind(Kind::Request);
    let described = request("2+2").expiring(soon(20_000)).with(|details| {
        details.content_type = Some("text/plain".into());
        details.headers = vec![("unit".into(), "none".into())];
    });
    asker.post(described, 1).unwrap();
    asker.post(request("bad"), 2).unwrap();
    asker
        .post(Message::new("ask/nobody", "").of_kind(Kind::Request).expiring(soon(50)), 3)
        .unwrap();
    await_event!(asker, Event::TimedOut { tag: 3 });
    idle(&mut asker).await;
    let (ticket, message) =
        await_event!(responder, Event::Asked { ticket, message } => (ticket, message));
    assert_eq!(
        (message.header("Unit"), message.details().content_type.as_deref()),
        (Some("none"), Some("text/plain"))
    );
    assert!(message.expires > soon(0) && message.expires <= soon(20_000));
    responder.answer(ticket, Answer::Reply(Message::new("", "4"))).unwrap();
    let ticket = await_event!(responder, Event::Asked { ticket, .. } => ticket);
    responder.answer(ticket, Answer::refuse(400, "no")).unwrap();
    idle(&mut responder).await;
    await_event!(asker, Event::Replied { tag: 1, message } if message.payload == "4");
    await_event!(asker, Event::Declined { tag: 2, status: 400, .. });
}

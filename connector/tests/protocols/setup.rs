//! From a scenario's text and its secrets to real messages.

use std::fs;
use std::path::Path;
use std::sync::Arc;

use ebbtide_connector::*;
use ebbtide_peers::{Authority, mosquitto};
use ebbtide_spec::wire::{Secrets, Source, Vault, find_header, needs};
use ebbtide_spec::{DeviceId, Scenario};

use crate::support::*;

const HEADER: &[u8; 32] = b"Eb1 and the rest of the 32 bytes";

fn load(spec: &str, directory: &Path) -> (Scenario, Secrets) {
    let head = "apiVersion: ebbtide.dev/v1\nkind: Scenario\nmetadata: {name: x}";
    let scenario = Scenario::parse(format!("{head}\nspec: {{duration: 1s, {spec}}}")).unwrap();
    let read = |source| match source {
        Source::File(path) => fs::read(directory.join(path)).unwrap(),
        other => panic!("{other}"),
    };
    let secrets = needs(&scenario).into_iter().map(|need| (need.key, read(need.source))).collect();
    (scenario, secrets)
}

async fn join(vault: Vault<'_>, group: usize, index: u32, url: &str) -> Connection {
    let endpoint = Endpoint::for_group(vault, group, url.parse().unwrap(), 7).await.unwrap();
    let identity = Identity::for_device(vault, DeviceId { group, index }, &endpoint, 7).unwrap();
    connected(&endpoint, identity).await
}

#[tokio::test]
async fn each_device_shows_its_own_certificate_and_mqtt_sn_gets_a_gateway() {
    let authority = Authority::default();
    let [server, ..] = ["server", "fleet", "car0", "car1"].map(|name| authority.issue(name));
    let (ca, certificate, key) =
        (authority.path(), server.certificate.display(), server.key.display());
    let mut broker = mosquitto(&format!(
        "cafile {}\ncertfile {certificate}\nkeyfile {key}\nrequire_certificate true\nuse_identity_as_username true",
        ca.display()
    ));
    let url = broker.url("mqtts");
    let spec = r#"brokers: [{name: b, url: 'URL', tls: {caFile: authority.crt, certFile: fleet.crt, keyFile: fleet.key}}],
        groups: [
          {name: cars, role: publisher, count: 2, topic: 'cars/{i}', rate: 1, clientId: 'vin-{i}', keepAlive: 9s,
           tls: {certFile: 'car{i}.crt', keyFile: 'car{i}.key'}, will: {topic: 'cars/{i}', message: gone},
           body: {template: '{"car": {{i}}, "trace": "{{header}}"}'}},
          {name: signs, role: subscriber, protocol: mqttsn, topic: 'cars/+'}]"#;
    let (scenario, secrets) = load(&spec.replace("URL", &url), ca.parent().unwrap());
    let vault = Vault::new(&scenario, &secrets);
    let (mut sign, mut car) = (join(vault, 1, 0, &url).await, join(vault, 0, 1, &url).await);
    let composer = Composer::for_group(vault, 0).unwrap();
    assert_eq!(composer.binary_size(), HEADER.len());
    send(&mut car, composer.compose("cars/1".into(), HEADER[..].into(), 1, 0)).await;
    let message = received(&mut sign).await;
    assert!(message.payload.starts_with(br#"{"car": 1, "trace": ""#));
    assert_eq!(find_header(&message.payload).as_ref(), Some(HEADER));
    car.want(Presence::Cut);
    assert_eq!(received(&mut sign).await, Message::new("cars/1", "gone"));
    broker.wait_until(|broker| broker.log().contains("as vin-1"));
    assert!(
        broker.log().contains("k9, u'car1'") && broker.log().contains("u'fleet'"),
        "{}",
        broker.log()
    );
}

#[tokio::test]
async fn a_client_reaches_an_emulated_server_with_its_tls_method_and_token() {
    let authority = Authority::default();
    let directory = authority.issue("server").key.with_file_name("");
    fs::write(directory.join("token"), "s3cret\n").unwrap();
    let spec = "groups: [
        {name: apps, role: client, topic: a, rate: 1, timeout: 1s, method: put, headers: {X-App: one},
         credentials: {passwordFile: token}, tls: {caFile: authority.crt}},
        {name: api, role: server, topic: a, tls: {certFile: server.crt, keyFile: server.key}}]";
    let (scenario, secrets) = load(spec, &directory);
    let (vault, api) = (Vault::new(&scenario, &secrets), &scenario.groups[1]);
    assert!(api.wire.listens && !scenario.groups[0].wire.listens);
    let own = Arc::new(Endpoint::for_server(vault, DeviceId { group: 1, index: 0 }).unwrap());
    let (address, mut asked) = echo_server(&own).await;
    let mut app = join(vault, 0, 0, &format!("{}://{address}", api.scheme())).await;
    send(&mut app, Composer::for_group(vault, 0).unwrap().compose("a".into(), "x".into(), 0, 0))
        .await;
    let seen = asked.recv().await.unwrap();
    let shown =
        (seen.details().verb.as_deref(), seen.header("x-app"), seen.header("authorization"));
    assert_eq!((api.scheme(), shown), ("https", (Some("PUT"), Some("one"), Some("Bearer s3cret"))));
}

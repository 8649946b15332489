//! Makes the link for each port of a blueprint.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use ebbtide_connector::{Endpoint, Fault, FaultKind, Identity, Link, ServerTls, Tls, link, serve};
use ebbtide_spec::{Interaction, Login};

use crate::blueprint::{Blueprint, End, Route, Site};
use crate::bridge::{Port, Wiring};
use crate::file::{Credentials, Protocol, Style};

/// The longest client id that every MQTT broker and MQTT-SN gateway must take.
const PORTABLE_ID: usize = 23;
/// An outlet's session only has to outlast a reconnect.
const OUTLET_SESSION: Duration = Duration::from_secs(600);

fn misconfigured(reason: String) -> Fault {
    Fault::new(FaultKind::Misconfigured, reason)
}

pub(super) async fn links(
    blueprint: &Blueprint,
    directory: &Path,
) -> Result<Vec<Box<dyn Link>>, Fault> {
    let mut links = Vec::new();
    for port in Wiring::new(&blueprint.routes).ports {
        let (route, is_inlet) = match port {
            Port::Inlet(routes) => (&blueprint.routes[routes[0]], true),
            Port::Outlet(route) => (&blueprint.routes[route], false),
        };
        let end = if is_inlet { &route.inlet } else { &route.outlet };
        let site = &blueprint.sites[end.site];
        let made = async {
            let endpoint = endpoint(site, end, is_inlet && route.listens(), directory).await?;
            if is_inlet {
                inlet(&blueprint.name, route, endpoint)
            } else {
                Ok(outlet(route, endpoint))
            }
        };
        let named = |fault: Fault| {
            Fault::new(fault.kind, format!("the endpoint `{}`: {fault}", site.file.name))
        };
        links.push(made.await.map_err(named)?);
    }
    Ok(links)
}

fn inlet(mediator: &str, route: &Route, mut endpoint: Endpoint) -> Result<Box<dyn Link>, Fault> {
    endpoint.manual_ack = true;
    if route.listens() {
        let address = endpoint.addresses.first().copied();
        return serve(
            Arc::new(endpoint),
            address.ok_or_else(|| misconfigured("its name has no address".into()))?,
        );
    }
    // The same id after a restart, so that the broker sends again what was not acknowledged.
    let mut id = format!("ebbtide-{mediator}-{}", route.name);
    if route.inlet.protocol == Protocol::MqttSn && id.len() > PORTABLE_ID {
        id = format!("ebbtide{:016x}", digest(&id));
    }
    let mut identity = Identity::new(id);
    if route.inlet.protocol.style() == Style::Broker {
        identity = identity.subscribed_to(route.inlet.template.filter());
        identity.responds = route.interaction.is_answered();
    }
    Ok(link(Arc::new(endpoint), identity))
}

fn outlet(route: &Route, mut endpoint: Endpoint) -> Box<dyn Link> {
    // A new id each time, since an earlier process's packet ids and subscriptions are not ours.
    let mut identity = Identity::new(format!("ebbtide{:016x}", fastrand::u64(..)));
    if route.outlet.protocol.style() == Style::Broker {
        endpoint.session_lifetime = OUTLET_SESSION;
        if matches!(route.interaction, Interaction::Sync | Interaction::Async) {
            identity.reply_topic = Some(format!("ebbtide/replies/{}", identity.client_id));
        }
    }
    link(Arc::new(endpoint), identity)
}

async fn endpoint(
    site: &Site,
    end: &End,
    listens: bool,
    directory: &Path,
) -> Result<Endpoint, Fault> {
    let file = &site.file;
    let mut endpoint =
        Endpoint::resolve(file.protocol.carrier(), site.url.clone(), end.qos).await?;
    endpoint.session_lifetime = site.session;
    endpoint.window = file.window.and_then(|window| window.try_into().ok());
    endpoint.namespace = file.namespace.clone();
    endpoint.login = file.credentials.as_ref().map(|one| login(one, directory)).transpose()?;
    let Some(tls) = &file.tls else { return Ok(endpoint) };
    let [authorities, certificate, key] = [&tls.ca_file, &tls.cert_file, &tls.key_file]
        .map(|name| name.as_ref().map(|name| read(directory, name)).transpose());
    let (authorities, own) = (authorities?, certificate?.zip(key?));
    match (listens, own) {
        (true, Some((certificate, key))) => {
            endpoint.server_tls = Some(ServerTls::new(&certificate, &key, authorities.as_deref())?);
        }
        (true, None) => return Err(misconfigured("a listener needs certFile and keyFile".into())),
        (false, Some((certificate, key))) => {
            endpoint.tls = Some(Tls::new(authorities.as_deref())?.showing(&certificate, &key)?);
        }
        (false, None) => endpoint.tls = Some(Tls::new(authorities.as_deref())?),
    }
    Ok(endpoint)
}

fn read(directory: &Path, name: &str) -> Result<Vec<u8>, Fault> {
    std::fs::read(directory.join(name))
        .map_err(|error| misconfigured(format!("cannot read {name}: {error}")))
}

fn login(credentials: &Credentials, directory: &Path) -> Result<Login, Fault> {
    let password = match (&credentials.password_env, &credentials.password_file) {
        (Some(name), _) => std::env::var(name)
            .map_err(|_| misconfigured(format!("the variable {name} is not set")))?,
        (_, Some(name)) => {
            String::from_utf8_lossy(&read(directory, name)?).trim_end_matches(['\r', '\n']).into()
        }
        (None, None) => String::new(),
    };
    Ok(Login { username: credentials.username.clone().unwrap_or_default(), password })
}

/// FNV-1a. Unlike the standard hasher's, its values are the same in every release.
fn digest(text: &str) -> u64 {
    text.bytes().fold(0xcbf2_9ce4_8422_2325, |hash, byte| {
        (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3)
    })
}

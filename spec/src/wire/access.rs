//! Urls, credentials and TLS settings, which both brokers and groups have.

use percent_encoding::percent_decode_str;
use url::{Host, Url};

use super::protocols::{schemes, served_at};
use crate::file::{CredentialsFile, TlsFile};
use crate::{Login, Protocol};

/// The errors never quote the url, which may hold a password.
pub(crate) fn parse_url(text: &str, of_broker: bool) -> Result<(Url, Option<Login>), String> {
    let example = if of_broker { "mqtt://127.0.0.1:1883" } else { "http://127.0.0.1:8080" };
    let example = format!("write it like {example}");
    let mut url = Url::parse(text.trim()).map_err(|error| format!("{error}; {example}"))?;
    if url.host_str().is_none_or(str::is_empty) {
        return Err(format!("has no host; {example}"));
    }
    let Some(protocol) = served_at(&url, of_broker).next() else {
        let known = schemes(of_broker).collect::<Vec<_>>().join(", ");
        return Err(format!(
            "the scheme `{}` is not supported here; use one of: {known}",
            url.scheme()
        ));
    };
    let path = url.path().strip_prefix('/').unwrap_or_default();
    let path_fits = match protocol {
        Protocol::Redis => path.bytes().all(|byte| byte.is_ascii_digit()),
        Protocol::Mqtt5 | Protocol::MqttSn => path.is_empty() || url.scheme().starts_with("ws"),
        _ => true,
    };
    if !path_fits || url.fragment().is_some() {
        return Err(format!("has text after the port; {example}"));
    } else if url.query().is_some() {
        return Err("must not have a query, which would be stored with the results".into());
    }
    let decode = |part: &str| percent_decode_str(part).decode_utf8_lossy().into_owned();
    let login =
        Login { username: decode(url.username()), password: decode(url.password().unwrap_or("")) };
    url.set_password(None).and(url.set_username("")).map_err(|()| example)?;
    Ok((url, Some(login).filter(|login| *login != Login::default())))
}

pub(crate) fn parse_server_url(text: &str) -> Result<Url, String> {
    match parse_url(text, false)? {
        (url, None) => Ok(url),
        _ => Err("must not hold a login; give its clients `credentials`".into()),
    }
}

/// The broker's url with another host and port.
pub(crate) fn parse_endpoint(url: &Url, address: &str) -> Result<Url, String> {
    let (host, port) = address.trim().rsplit_once(':').unwrap_or_default();
    let (mut endpoint, port) = (url.clone(), port.parse::<u16>().ok().filter(|&port| port > 0));
    let is_sound = port.is_some()
        && Host::parse(host).is_ok()
        && endpoint.set_host(Some(host)).is_ok()
        && endpoint.set_port(port).is_ok();
    if is_sound { Ok(endpoint) } else { Err("write it as HOST:PORT".into()) }
}

pub(crate) fn check_credentials(
    credentials: &CredentialsFile,
    protocol: Protocol,
) -> Result<(), String> {
    let passwords =
        [&credentials.password_env, &credentials.password_file].into_iter().flatten().count();
    // Redis has a default user, and over HTTP a password alone is a bearer token.
    let needs_no_name = passwords == 1 && (protocol == Protocol::Redis || !protocol.has_broker());
    if passwords > 1 {
        Err("give passwordEnv or passwordFile, not both".into())
    } else if credentials.username.is_none() && credentials.secret.is_none() && !needs_no_name {
        Err("needs a username or a secret".into())
    } else {
        Ok(())
    }
}

pub(crate) fn check_tls(tls: &TlsFile) -> Result<(), String> {
    if tls.cert_file.is_some() != tls.key_file.is_some() {
        Err("give certFile and keyFile together".into())
    } else if tls.cert_file.is_some() && tls.secret.is_some() {
        Err("give certFile and keyFile, or a secret, not both".into())
    } else if tls.ca_file.is_some() && tls.ca_secret.is_some() {
        Err("give caFile or caSecret, not both".into())
    } else {
        Ok(())
    }
}

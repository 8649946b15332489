//! Validates brokers.

use percent_encoding::percent_decode_str;
use url::Url;

use super::unique_name;
use crate::file::{BrokerFile, CredentialsFile};
use crate::read::Problems;
use crate::{Broker, Login};

pub(super) fn resolve_all(files: &[BrokerFile], problems: &mut Problems) -> Vec<Broker> {
    let embedded = [BrokerFile { name: Some("embedded".into()), ..BrokerFile::default() }];
    let mut brokers: Vec<Broker> = Vec::new();
    for (index, file) in if files.is_empty() { &embedded } else { files }.iter().enumerate() {
        let path = format!("spec.brokers[{index}]");
        let earlier = brokers.iter().map(|broker| &broker.name);
        let name = unique_name(file.name.as_deref(), earlier, &path, problems);
        let address = file.url.as_deref().map(parse_url);
        let (url, login) =
            address.and_then(|url| problems.take(format!("{path}.url"), url)).unzip();
        if let Some(twin) = brokers.iter().find(|other| url.is_some() && other.url == url) {
            let message = format!("is also the url of `{}`; list each broker once", twin.name);
            problems.add(format!("{path}.url"), message);
        }
        let login = login.flatten();
        if let Some(conflict) = file.credentials.as_ref().and_then(|c| conflict(file, c, &login)) {
            problems.add(format!("{path}.credentials"), conflict);
        }
        brokers.push(Broker {
            name,
            url,
            login,
            credentials: file.credentials.clone(),
            process: file.service.as_ref().and_then(|service| service.process),
            buffer: file.buffer,
        });
    }
    brokers
}

/// The errors never quote the url, which may hold a password.
fn parse_url(text: &str) -> Result<(Url, Option<Login>), String> {
    let example = "write it like mqtt://127.0.0.1:1883";
    let mut url = Url::parse(text.trim()).map_err(|error| format!("{error}; {example}"))?;
    if url.host_str().is_none_or(str::is_empty) {
        return Err(format!("has no host; {example}"));
    } else if !["mqtt", "tcp"].contains(&url.scheme()) {
        return Err(format!("the scheme `{}` is not supported; {example}", url.scheme()));
    } else if url.path().len() > 1 || url.query().is_some() || url.fragment().is_some() {
        return Err(format!("has text after the port; {example}"));
    }
    let decode = |part: &str| percent_decode_str(part).decode_utf8_lossy().into_owned();
    let login =
        Login { username: decode(url.username()), password: decode(url.password().unwrap_or("")) };
    url.set_password(None).and(url.set_username("")).map_err(|()| example)?;
    Ok((url, Some(login).filter(|login| *login != Login::default())))
}

fn conflict(
    broker: &BrokerFile,
    credentials: &CredentialsFile,
    login: &Option<Login>,
) -> Option<&'static str> {
    if broker.url.is_none() {
        Some("the embedded broker takes no credentials; give a url")
    } else if login.is_some() {
        Some("the url has a login too; keep one of them")
    } else if credentials.password_env.is_some() && credentials.password_file.is_some() {
        Some("give passwordEnv or passwordFile, not both")
    } else if credentials.username.is_none() && credentials.secret.is_none() {
        Some("needs a username or a secret")
    } else {
        None
    }
}

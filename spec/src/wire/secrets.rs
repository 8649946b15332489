//! What a scenario refers to but does not hold.
//!
//! The controller loads everything that [`needs`] lists into a map. An agent reads that map through
//! a [`Vault`], and so never touches its own files or environment.

use std::collections::{BTreeMap, HashMap};
use std::fmt;

use super::Body;
use crate::file::{CredentialsFile, TlsFile};
use crate::{DeviceId, Login, Scenario};

/// What was loaded, by [`Need::key`].
pub type Secrets = HashMap<String, Vec<u8>>;

#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Need {
    pub key: String,
    pub source: Source,
    /// The field that asks for it, such as `spec.groups[0].tls`.
    pub field: String,
}

#[derive(Clone, PartialEq, Eq)]
pub enum Source {
    /// The name of a variable.
    Environment(String),
    /// A path, relative to the scenario.
    File(String),
    /// A key of a Kubernetes Secret.
    Secret { name: String, key: &'static str },
    /// The value itself, which was written in a broker's url.
    Written(String),
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Environment(name) => write!(f, "the variable {name}"),
            Self::File(path) => write!(f, "the file {path}"),
            Self::Secret { name, key } => write!(f, "{key} of the Secret {name}"),
            Self::Written(_) => f.write_str("the login in the url"),
        }
    }
}

impl fmt::Debug for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

fn filled(text: &Option<String>, index: u32) -> Option<String> {
    text.as_ref().map(|text| text.replace("{i}", &index.to_string()))
}

fn secret(name: Option<String>, key: &'static str) -> Option<Source> {
    name.map(|name| Source::Secret { name, key })
}

/// A username that is written out has no source. What is written comes before a Secret.
fn login_sources(credentials: &CredentialsFile, index: u32) -> [Option<Source>; 2] {
    let from_secret = |key| secret(filled(&credentials.secret, index), key);
    let password = (filled(&credentials.password_env, index).map(Source::Environment)).or(filled(
        &credentials.password_file,
        index,
    )
    .map(Source::File));
    [
        from_secret("username").filter(|_| credentials.username.is_none()),
        password.or(from_secret("password")),
    ]
}

fn authority_source(tls: &TlsFile) -> Option<Source> {
    tls.ca_file.clone().map(Source::File).or(secret(tls.ca_secret.clone(), "ca.crt"))
}

fn certificate_sources(tls: &TlsFile, index: u32) -> [Option<Source>; 2] {
    [(&tls.cert_file, "tls.crt"), (&tls.key_file, "tls.key")].map(|(path, key)| {
        filled(path, index).map(Source::File).or(secret(filled(&tls.secret, index), key))
    })
}

fn broker_keys(name: &str) -> [String; 2] {
    ["username", "password"].map(|part| format!("{name}/{part}"))
}

/// Every secret and file that a run needs, each once.
pub fn needs(scenario: &Scenario) -> Vec<Need> {
    let mut needs = BTreeMap::new();
    let mut add = |key: String, source, field| {
        needs.entry(key.clone()).or_insert(Need { key, source, field });
    };
    for (index, broker) in scenario.brokers.iter().enumerate() {
        let sources = match (&broker.credentials, broker.login.clone()) {
            (Some(credentials), _) => login_sources(credentials, 0),
            (_, Some(login)) => {
                [login.username, login.password].map(|text| Some(Source::Written(text)))
            }
            _ => continue,
        };
        for (key, source) in broker_keys(&broker.name).into_iter().zip(sources) {
            source.into_iter().for_each(|source| {
                add(key.clone(), source, format!("spec.brokers[{index}].credentials"))
            });
        }
    }
    for (index, group) in scenario.groups.iter().enumerate() {
        let (tls, written) = (&group.wire.tls, &group.wire.written);
        let mut add_all = |key, sources: &mut dyn Iterator<Item = Source>| {
            let field = match key {
                "tls" if written.tls.is_none() => format!("spec.brokers[{}].tls", group.broker),
                _ => format!("spec.groups[{index}].{key}"),
            };
            sources.for_each(|source| add(source.to_string(), source, field.clone()));
        };
        let mut add_for_devices = |key, sources: &dyn Fn(u32) -> [Option<Source>; 2]| {
            let distinct = if sources(0) == sources(1) { 1 } else { group.count };
            add_all(key, &mut (0..distinct).flat_map(sources).flatten());
        };
        if let Some(credentials) = &written.credentials {
            add_for_devices("credentials", &|device| login_sources(credentials, device));
        }
        add_for_devices("tls", &|device| certificate_sources(tls, device));
        add_all("tls", &mut authority_source(tls).into_iter());
        let variables = written.headers_env.iter().flat_map(BTreeMap::values);
        add_all("headersEnv", &mut variables.cloned().map(Source::Environment));
        add_all(
            "body",
            &mut written.body.iter().filter_map(|body| body.file.clone()).map(Source::File),
        );
    }
    needs.into_values().collect()
}

/// A certificate chain and its key.
pub struct Pem<'a> {
    pub certificate: &'a [u8],
    pub key: &'a [u8],
}

/// A scenario with what was loaded for it. No error quotes a secret.
#[derive(Clone, Copy)]
pub struct Vault<'a> {
    pub scenario: &'a Scenario,
    secrets: &'a Secrets,
}

impl<'a> Vault<'a> {
    pub fn new(scenario: &'a Scenario, secrets: &'a Secrets) -> Self {
        Self { scenario, secrets }
    }

    fn get(&self, key: &str, source: &Source) -> Result<&'a [u8], String> {
        self.secrets.get(key).map(Vec::as_slice).ok_or_else(|| format!("{source} was not loaded"))
    }

    fn bytes(&self, source: &Source) -> Result<&'a [u8], String> {
        self.get(&source.to_string(), source)
    }

    /// Without the mark and the line ending that an editor may add.
    fn text(&self, key: &str, source: &Source) -> Result<String, String> {
        let text = str::from_utf8(self.get(key, source)?)
            .ok()
            .filter(|text| text.len() <= 0xFFFF && !text.contains('\0'));
        let text =
            text.ok_or_else(|| format!("{source} is not UTF-8 text of up to 65535 bytes"))?;
        Ok(text.trim_start_matches('\u{feff}').trim_end_matches(['\r', '\n']).into())
    }

    /// The login that the group's broker has for all devices.
    pub fn broker_login(&self, group: usize) -> Result<Option<Login>, String> {
        let group = &self.scenario.groups[group];
        let broker = &self.scenario.brokers[group.broker];
        let keys = broker_keys(&broker.name);
        // An agent's copy of the url has no login, so only the map can tell that there was one.
        let written = || {
            keys.each_ref()
                .map(|key| self.secrets.contains_key(key).then(|| Source::Written(String::new())))
        };
        let (sources, username) = match &broker.credentials {
            _ if !group.protocol.has_broker() => return Ok(None),
            Some(credentials) => (login_sources(credentials, 0), credentials.username.clone()),
            None if written() == [None, None] => return Ok(None),
            None => (written(), None),
        };
        self.login(username, [0, 1].map(|part| Some((keys[part].clone(), sources[part].clone()?))))
    }

    /// The device's own login, if its group gives it one.
    pub fn device_login(&self, device: DeviceId) -> Result<Option<Login>, String> {
        let Some(credentials) = &self.scenario.groups[device.group].wire.written.credentials else {
            return Ok(None);
        };
        let sources = login_sources(credentials, device.index);
        let keyed = sources.map(|source| source.map(|source| (source.to_string(), source)));
        self.login(filled(&credentials.username, device.index), keyed)
    }

    fn login(
        &self,
        username: Option<String>,
        parts: [Option<(String, Source)>; 2],
    ) -> Result<Option<Login>, String> {
        let [name, password] =
            parts.map(|part| part.map(|(key, source)| self.text(&key, &source)).transpose());
        Ok(Some(Login {
            username: username.or(name?).unwrap_or_default(),
            password: password?.unwrap_or_default(),
        }))
    }

    /// The certificates of the authorities that the group trusts, if not the system's.
    pub fn authorities(&self, group: usize) -> Result<Option<&'a [u8]>, String> {
        authority_source(&self.scenario.groups[group].wire.tls)
            .map(|source| self.bytes(&source))
            .transpose()
    }

    /// The name to expect in a server's certificate, if not the url's host.
    pub fn server_name(&self, group: usize) -> Option<&'a str> {
        self.scenario.groups[group].wire.tls.server_name.as_deref()
    }

    pub fn certificate(&self, device: DeviceId) -> Result<Option<Pem<'a>>, String> {
        match certificate_sources(&self.scenario.groups[device.group].wire.tls, device.index) {
            [Some(certificate), Some(key)] => {
                Ok(Some(Pem { certificate: self.bytes(&certificate)?, key: self.bytes(&key)? }))
            }
            _ => Ok(None),
        }
    }

    /// Whether the devices of the group have different certificates.
    pub fn has_personal_certificates(&self, group: usize) -> bool {
        let tls = &self.scenario.groups[group].wire.tls;
        certificate_sources(tls, 0) != certificate_sources(tls, 1)
    }

    pub fn headers(&self, group: usize) -> Result<Vec<(String, String)>, String> {
        let written = &self.scenario.groups[group].wire.written;
        let plain = written.headers.clone().into_iter().flatten().map(Ok);
        let secret = written.headers_env.iter().flatten().map(|(name, variable)| {
            let source = Source::Environment(variable.clone());
            Ok((name.clone(), self.text(&source.to_string(), &source)?))
        });
        plain.chain(secret).collect()
    }

    pub fn body(&self, group: usize) -> Result<Option<Body>, String> {
        let files = self.scenario.file.spec.as_ref().and_then(|spec| spec.groups.as_ref());
        let Some(file) = files.and_then(|files| files.get(group)) else { return Ok(None) };
        let Some(body) = &file.wire.body else { return Ok(None) };
        let Some(path) = &body.file else {
            let template = body.template.as_deref().unwrap_or_default();
            return Body::checked(template.as_bytes(), self.scenario, group, file).map(Some);
        };
        let source = Source::File(path.clone());
        let body = Body::checked(self.bytes(&source)?, self.scenario, group, file);
        body.map(Some).map_err(|reason| format!("{source}: {reason}"))
    }

    /// What the group was told to declare, which comes before what its body looks like.
    pub fn content_type(&self, group: usize) -> Option<&'a str> {
        self.scenario.groups[group].wire.written.content_type.as_deref()
    }
}

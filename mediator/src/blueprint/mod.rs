//! A mediator file that passed validation, with every default filled in.

mod declaration;
mod route;

use std::net::SocketAddr;
use std::time::Duration;

pub(crate) use declaration::{check_data, parse_scope, parse_wait, place_fields};
use ebbtide_spec::Problems;
use ebbtide_spec::read::decode_text;
use ebbtide_spec::units::parse_size;
pub(crate) use route::{End, Route};
use url::Url;

use crate::file::{EndpointFile, KIND, LimitsFile, Manifest, MediatorFile, Style, check_name};

const LARGEST_MESSAGE: u64 = 16 << 20;

/// A valid mediator file.
#[derive(Clone, Debug)]
pub struct Blueprint {
    pub(crate) name: String,
    pub(crate) metrics: Option<SocketAddr>,
    pub(crate) limits: Limits,
    pub(crate) sites: Vec<Site>,
    pub(crate) routes: Vec<Route>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Limits {
    /// The messages that one route holds.
    pub queue: usize,
    pub message_size: usize,
    pub depth: usize,
    pub drain: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self { queue: 1024, message_size: 1 << 20, depth: 32, drain: Duration::from_secs(10) }
    }
}

/// An endpoint, with its address read.
#[derive(Clone, Debug)]
pub(crate) struct Site {
    pub file: EndpointFile,
    pub url: Url,
    pub session: Duration,
}

impl Blueprint {
    pub fn parse(bytes: &[u8]) -> Result<Self, Problems> {
        let (file, document) = Manifest::read(&decode_text(bytes)?, KIND)?;
        Self::new(&file).map_err(|problems| document.locate(problems))
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// Serves metrics here, whatever the file says.
    pub fn set_metrics(&mut self, address: SocketAddr) {
        self.metrics = Some(address);
    }

    pub(crate) fn new(file: &MediatorFile) -> Result<Self, Problems> {
        let (spec, mut problems) = (&file.spec, Problems::default());
        problems.take("metadata.name", check_name(&file.metadata.name));
        let metrics = spec.metrics.as_ref().and_then(|text| {
            problems.take(
                "spec.metrics",
                text.parse().map_err(|_| "write it like 127.0.0.1:9464".into()),
            )
        });
        let limits = limits(&spec.limits.clone().unwrap_or_default(), &mut problems);
        let sites = (0..spec.endpoints.len())
            .filter_map(|index| site(&spec.endpoints, index, &mut problems));
        let (sites, mut routes): (Vec<_>, Vec<Route>) = (sites.collect(), Vec::new());
        if sites.len() < spec.endpoints.len() {
            return Err(problems);
        }
        for (index, written) in spec.routes.iter().enumerate() {
            let path = format!("spec.routes[{index}]");
            if let Some(route) = Route::new(written, &sites, &path, &mut problems) {
                if let Some(reason) = routes.iter().find_map(|other| route.clash(other)) {
                    problems.add(path, reason);
                }
                routes.push(route);
            }
        }
        let blueprint = Self { name: file.metadata.name.clone(), metrics, limits, sites, routes };
        blueprint.check_listeners(&mut problems);
        if problems.is_empty() { Ok(blueprint) } else { Err(problems) }
    }

    /// A listener checks no login, so to accept one for it would promise too much.
    fn check_listeners(&self, problems: &mut Problems) {
        for index in
            self.routes.iter().filter(|route| route.listens()).map(|route| route.inlet.site)
        {
            let (site, path) = (&self.sites[index], format!("spec.endpoints[{index}]"));
            if site.file.credentials.is_some() {
                let advice =
                    "a listener checks no passwords; ask for client certificates with `tls.caFile`";
                problems.add(format!("{path}.credentials"), advice);
            } else if site.url.path().len() > 1 || site.url.query().is_some() {
                problems
                    .add(format!("{path}.address"), "is listened on, so put its path in the scope");
            }
        }
    }
}

fn limits(file: &LimitsFile, problems: &mut Problems) -> Limits {
    let default = Limits::default();
    let size = file.message_size.as_ref().and_then(|size| {
        let size = parse_size(&size.to_string()).and_then(|bytes| match bytes {
            1..=LARGEST_MESSAGE => Ok(bytes as usize),
            _ => Err("must be from 1 byte to 16MiB".into()),
        });
        problems.take("spec.limits.messageSize", size)
    });
    let drain = problems.take("spec.limits.drain", parse_wait(file.drain.as_ref())).flatten();
    Limits {
        queue: file.queue.map_or(default.queue, |queue| queue as usize),
        message_size: size.unwrap_or(default.message_size),
        depth: file.depth.map_or(default.depth, |depth| depth as usize),
        drain: drain.unwrap_or(default.drain),
    }
}

fn site(files: &[EndpointFile], index: usize, problems: &mut Problems) -> Option<Site> {
    let (file, field) = (&files[index], |key| format!("spec.endpoints[{index}].{key}"));
    problems.take(field("name"), check_name(&file.name));
    if files[..index].iter().any(|other| other.name == file.name) {
        problems.add(field("name"), "another endpoint has this name");
    }
    let url = problems.take(field("address"), file.protocol.parse_address(&file.address))?;
    let session = problems.take(field("session"), parse_wait(file.session.as_ref())).flatten();
    if session.is_some() && file.protocol.style() != Style::Broker {
        problems.add(field("session"), "only a broker keeps a session");
    }
    if file
        .credentials
        .as_ref()
        .is_some_and(|one| one.password_env.is_some() && one.password_file.is_some())
    {
        problems.add(field("credentials"), "give passwordEnv or passwordFile, not both");
    }
    match &file.tls {
        Some(_) if !ebbtide_spec::wire::is_secure(&url) => {
            problems.add(
                field("tls"),
                format!("has no effect, since `{}` is not encrypted", url.scheme()),
            );
        }
        Some(tls) if tls.cert_file.is_some() != tls.key_file.is_some() => {
            problems.add(field("tls"), "give certFile and keyFile together");
        }
        _ => {}
    }
    Some(Site { file: file.clone(), url, session: session.unwrap_or(Duration::from_secs(86_400)) })
}

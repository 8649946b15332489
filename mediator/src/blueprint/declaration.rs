//! Validates scopes and data, for interface descriptions and mediator files alike.

use std::time::Duration;

use ebbtide_spec::Problems;
use ebbtide_spec::file::Quantity;
use ebbtide_spec::units::parse_duration;

use crate::data::{Template, Value, xml};
use crate::file::{Data, Field, Media, Place, Protocol, Scope, Style};

const VERBS: [&str; 7] = ["GET", "POST", "PUT", "DELETE", "PATCH", "FETCH", "IPATCH"];
/// Headers that frame an HTTP message, or that the mediator sets itself.
const RESERVED_HEADERS: [&str; 13] = [
    "connection",
    "content-length",
    "content-type",
    "ebbtide-lifetime",
    "ebbtide-status",
    "expect",
    "host",
    "keep-alive",
    "prefer",
    "te",
    "transfer-encoding",
    "upgrade",
    "x-correlation-id",
];
/// Keeps the search for each field's source quick.
const MAX_FIELDS: usize = 1024;

/// A duration above zero.
pub(crate) fn parse_wait(written: Option<&Quantity>) -> Result<Option<Duration>, String> {
    match written.map(|text| parse_duration(&text.to_string())).transpose()? {
        Some(0.0) => Err("must be more than 0".into()),
        seconds => Ok(seconds.map(Duration::from_secs_f64)),
    }
}

/// The scope's form, and its verb in capitals.
pub(crate) fn parse_scope(
    scope: &Scope,
    protocol: Protocol,
) -> Result<(Template, Option<String>), String> {
    let verb = scope.verb.as_ref().map(|verb| verb.trim().to_uppercase());
    let verbs: &[_] = match protocol {
        Protocol::Http => &VERBS[..5],
        Protocol::Coap => &VERBS,
        Protocol::Soap => &VERBS[1..2],
        _ => &[],
    };
    if scope.topic.is_some() == scope.uri.is_some() {
        return Err("needs either a `topic` or a `uri`".into());
    } else if scope.action.is_some() && protocol != Protocol::Soap {
        return Err("only soap has an `action`".into());
    } else if verb.as_ref().is_some_and(|verb| !verbs.contains(&verb.as_str())) {
        return Err(match verbs {
            [] => format!("{protocol} has no verbs"),
            _ => format!("the verbs of {protocol} are: {}", verbs.join(", ")),
        });
    }
    Ok((Template::parse(scope.path(), protocol.style() != Style::Direct)?, verb))
}

pub(super) fn media_of(data: &Data, protocol: Protocol) -> Media {
    data.media.unwrap_or(if protocol == Protocol::Soap { Media::Xml } else { Media::Json })
}

pub(crate) fn check_data(data: &Data, protocol: Protocol, path: &str, problems: &mut Problems) {
    let media = media_of(data, protocol);
    let is_xml = media == Media::Xml || protocol == Protocol::Soap;
    if protocol == Protocol::Soap && !matches!(media, Media::Xml | Media::Raw) {
        problems.add(format!("{path}.media"), "soap carries xml or raw");
    }
    for (key, given) in [("root", &data.root), ("namespace", &data.namespace)] {
        if given.is_some() && !is_xml {
            problems.add(format!("{path}.{key}"), "is for `media: xml`");
        }
    }
    if data.root.as_ref().is_some_and(|root| !xml::is_name(root)) {
        problems.add(format!("{path}.root"), "is not a name that XML allows");
    }
    if crate::data::paths_of(&data.fields).len() > MAX_FIELDS {
        return problems.add(path, format!("has over {MAX_FIELDS} fields"));
    }
    let rules = Rules { protocol, media };
    rules.check(&data.fields, path, true, problems);
}

struct Rules {
    protocol: Protocol,
    media: Media,
}

impl Rules {
    fn check(&self, fields: &[Field], parent: &str, is_top: bool, problems: &mut Problems) {
        for (index, field) in fields.iter().enumerate() {
            let path = format!("{parent}.fields[{index}]");
            let is_repeated = fields[..index].iter().any(|other| other.name == field.name);
            let refusal = if is_repeated {
                Some("is declared twice".into())
            } else {
                self.refusal(field, is_top)
            };
            if let Some(reason) = refusal {
                problems.add(&path, format!("`{}` {reason}", field.name));
            }
            self.check(&field.fields, &path, false, problems);
        }
    }

    fn refusal(&self, field: &Field, is_top: bool) -> Option<String> {
        let (protocol, place) = (self.protocol, field.place.unwrap_or(Place::Body));
        let is_token = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
        let is_flat = place != Place::Body || matches!(self.media, Media::Form | Media::Text);
        Some(match place {
            _ if field.name.is_empty() || field.name.contains(char::is_control) => {
                "is not a name".into()
            }
            _ if field.is_record() && field.kind.is_some() => {
                "has both a `type` and `fields`".into()
            }
            _ if field.is_record() && is_flat => {
                "has fields, so it needs a json, xml or cbor body".into()
            }
            _ if field.value.is_some() && (field.is_record() || field.from.is_some()) => {
                "has a `value`, so it takes no `from` and no `fields`".into()
            }
            _ if !is_top && place != Place::Body => {
                "is inside another field, so it has no `in`".into()
            }
            Place::Body if self.media == Media::Xml && !xml::is_name(&field.name) => {
                "is not a name that XML allows".into()
            }
            Place::Query if protocol.style() != Style::Direct => {
                format!("is in the query, and {protocol} has none")
            }
            Place::Query if field.name.contains('=') => "is not a name for a query".into(),
            Place::Header if !protocol.has_headers() => {
                format!("is in a header, and {protocol} has none")
            }
            Place::Header if !field.name.chars().all(is_token) => {
                "is not a name for a header".into()
            }
            Place::Header if RESERVED_HEADERS.contains(&field.name.to_lowercase().as_str()) => {
                "is a header that the mediator sets itself".into()
            }
            _ => format!(
                "has a value that {}",
                Value::parse(field.value.as_ref()?, field.scalar()).err()?
            ),
        })
    }
}

/// The fields, with a string for each name in the scope that none of them declares.
pub(crate) fn place_fields(data: &Data, template: Option<&Template>) -> Result<Vec<Field>, String> {
    let (mut fields, names) =
        (data.fields.clone(), || template.into_iter().flat_map(Template::names));
    for name in names() {
        match fields.iter_mut().find(|field| field.name == name) {
            None => fields.push(Field {
                name: name.into(),
                place: Some(Place::Path),
                ..Field::default()
            }),
            Some(field) if field.list || field.optional || field.is_record() => {
                return Err(format!("`{name}` is in the scope, so it must be exactly one value"));
            }
            Some(field) if matches!(field.place, None | Some(Place::Path)) => {
                field.place = Some(Place::Path)
            }
            Some(_) => return Err(format!("`{name}` is in the scope, so it needs `in: path`")),
        }
    }
    match fields
        .iter()
        .find(|field| field.is_in(Place::Path) && names().all(|name| name != field.name))
    {
        Some(Field { name, .. }) => {
            Err(format!("`{name}` is in the path, which has no {{{name}}}"))
        }
        None => Ok(fields),
    }
}

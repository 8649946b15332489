//! Finds each field of one declaration in another, once, and then copies values by position.
//!
//! A field takes the source field of its name at the same place. Failing that, it looks through
//! records that only one side has: `lat` finds `position.lat`, and the reverse. It never takes
//! `origin.lat` for `destination.lat`, and never picks one of several.

use std::collections::HashSet;

use ebbtide_spec::read::did_you_mean;

use super::{Flaw, Value};
use crate::file::{Field, Type};

#[derive(Clone, Debug)]
pub(crate) struct Mapping {
    picks: Vec<Pick>,
    /// What a person should know: fields that are dropped, or that may fail a message.
    pub remarks: Vec<String>,
}

/// Steps are positions, from the message or from the current item of a list.
#[derive(Clone, Debug)]
enum Pick {
    Constant(Value),
    Scalar {
        steps: Vec<usize>,
        source: Type,
    },
    /// Without steps, the source has no such record and the picks reach past it.
    Record {
        steps: Option<Vec<usize>>,
        picks: Vec<Pick>,
    },
    Records {
        steps: Vec<usize>,
        picks: Vec<Pick>,
    },
}

/// A source field that can be reached without entering a list.
#[derive(Clone)]
struct Source<'a> {
    field: &'a Field,
    steps: Vec<usize>,
    /// Dotted, from the message.
    path: String,
    may_be_absent: bool,
}

fn join(parent: &str, name: &str) -> String {
    if parent.is_empty() { name.into() } else { format!("{parent}.{name}") }
}

/// Whether `path` is `tail`, or ends in it after a dot.
fn ends_in(path: &str, tail: &str) -> bool {
    path.strip_suffix(tail).is_some_and(|head| head.is_empty() || head.ends_with('.'))
}

/// The dotted path of every field, records included.
pub(crate) fn paths_of(fields: &[Field]) -> Vec<String> {
    let with_inner = |field: &Field| {
        let inner = paths_of(&field.fields).into_iter().map(|path| join(&field.name, &path));
        std::iter::once(field.name.clone()).chain(inner).collect::<Vec<_>>()
    };
    fields.iter().flat_map(with_inner).collect()
}

fn reachable<'a>(fields: &'a [Field], parent: &str) -> Vec<Source<'a>> {
    let mut all = Vec::new();
    for (index, field) in fields.iter().enumerate() {
        let path = join(parent, &field.name);
        let inner = if field.list { Vec::new() } else { reachable(&field.fields, &path) };
        all.push(Source { field, steps: vec![index], path, may_be_absent: field.optional });
        all.extend(inner.into_iter().map(|mut source| {
            source.steps.insert(0, index);
            source.may_be_absent |= field.optional;
            source
        }));
    }
    all
}

/// Where the search for a record's fields stands.
#[derive(Clone, Copy)]
struct Frame<'a> {
    sources: &'a [Source<'a>],
    /// The source record that matched last.
    near: &'a str,
    /// The target's records since then.
    trail: &'a str,
    /// The target's path, for people.
    path: &'a str,
}

#[derive(Clone, Default)]
struct Matcher {
    used: HashSet<String>,
    /// Source fields that were found by looking through a record.
    inferred: HashSet<String>,
    remarks: Vec<String>,
    /// Each with the target field's path.
    refusals: Vec<(String, String)>,
}

impl Mapping {
    /// Fails with the path of each target field that cannot be filled, and the reason.
    pub fn new(source: &[Field], target: &[Field]) -> Result<Self, Vec<(String, String)>> {
        let (mut matcher, sources) = (Matcher::default(), reachable(source, ""));
        let picks =
            matcher.picks(target, Frame { sources: &sources, near: "", trail: "", path: "" });
        let Matcher { used, mut remarks, refusals, .. } = matcher;
        let paths = paths_of(source);
        let is_leaf = |index: usize| {
            !paths
                .get(index + 1)
                .is_some_and(|next| next.starts_with(&format!("{}.", paths[index])))
        };
        let dropped =
            (0..paths.len()).filter(|&index| is_leaf(index) && !used.contains(&paths[index]));
        remarks.extend(
            dropped.map(|index| format!("`{}` has no counterpart, and is dropped", paths[index])),
        );
        if refusals.is_empty() { Ok(Self { picks, remarks }) } else { Err(refusals) }
    }

    pub fn apply(&self, values: &[Value], target: &[Field]) -> Result<Vec<Value>, Flaw> {
        fill(&self.picks, target, values)
    }
}

impl Matcher {
    fn picks(&mut self, targets: &[Field], frame: Frame) -> Vec<Pick> {
        let pick = |target: &Field| {
            let path = join(frame.path, &target.name);
            self.pick(target, Frame { path: &path, ..frame }).unwrap_or_else(|reason| {
                self.refusals.push((path.clone(), reason));
                Pick::Constant(Value::Absent)
            })
        };
        targets.iter().map(pick).collect()
    }

    fn find<'a>(
        &mut self,
        target: &Field,
        frame: Frame<'a>,
    ) -> Result<Option<&'a Source<'a>>, String> {
        let inside = |source: &'a Source| match frame.near {
            "" => Some(source.path.as_str()),
            near => source.path.strip_prefix(near)?.strip_prefix('.'),
        };
        let wanted = target.from.clone().unwrap_or_else(|| join(frame.trail, &target.name));
        if let Some(exact) = frame.sources.iter().find(|&source| inside(source) == Some(&wanted)) {
            let is_taken = target.from.is_none() && self.inferred.contains(&exact.path);
            return if is_taken { Err(taken(exact)) } else { Ok(Some(exact)) };
        }
        let found: Vec<_> = (frame.sources.iter())
            .filter(|&source| match target.from {
                Some(_) => ends_in(&source.path, &wanted),
                None => inside(source)
                    .is_some_and(|path| ends_in(path, &wanted) || ends_in(&wanted, path)),
            })
            .collect();
        let exact = found.iter().find(|source| target.from.is_some() && source.path == wanted);
        match (exact, found.as_slice()) {
            (Some(source), _) => Ok(Some(source)),
            (_, []) if target.from.is_some() => Err(absent(&wanted, frame)),
            (_, []) => Ok(None),
            (_, [one]) if target.from.is_some() => Ok(Some(one)),
            (_, [one]) if self.used.contains(&one.path) => Err(taken(one)),
            (_, [one]) => {
                self.inferred.insert(one.path.clone());
                Ok(Some(one))
            }
            (_, [one, other, ..]) => {
                Err(format!("could be `{}` or `{}`; rename it to one", one.path, other.path))
            }
        }
    }

    fn pick(&mut self, target: &Field, frame: Frame) -> Result<Pick, String> {
        if let Some(text) = &target.value {
            let value = Value::parse(text, target.scalar());
            return value.map(Pick::Constant).map_err(|flaw| format!("its value {flaw}"));
        }
        let Some(source) = self.find(target, frame)? else { return self.unmatched(target, frame) };
        let (field, steps, from) = (source.field, source.steps.clone(), &source.path);
        self.used.insert(from.clone());
        if field.list && !target.list {
            return Err(format!("holds one value, and `{from}` is a list"));
        } else if field.is_record() != target.is_record() {
            return Err(format!("and `{from}` differ: only one of them has fields"));
        }
        let under_optional = field.optional || (source.may_be_absent && frame.near.is_empty());
        if under_optional && !target.optional {
            self.remarks.push(format!("a message without the optional `{from}` is refused"));
        }
        let inner = Frame { near: from, trail: "", ..frame };
        if !target.is_record() {
            self.check_types(field.scalar(), target.scalar(), from)?;
            Ok(Pick::Scalar { steps, source: field.scalar() })
        } else if field.list {
            let sources = &reachable(&field.fields, from);
            Ok(Pick::Records {
                steps,
                picks: self.picks(&target.fields, Frame { sources, ..inner }),
            })
        } else {
            Ok(Pick::Record { steps: Some(steps), picks: self.picks(&target.fields, inner) })
        }
    }

    fn unmatched(&mut self, target: &Field, frame: Frame) -> Result<Pick, String> {
        if target.is_record() && !target.list {
            let (mut attempt, trail) = (self.clone(), &join(frame.trail, &target.name));
            let picks = attempt.picks(&target.fields, Frame { trail, ..frame });
            if !target.optional || attempt.refusals.len() == self.refusals.len() {
                *self = attempt;
                return Ok(Pick::Record { steps: None, picks });
            }
        }
        if !target.optional {
            return Err(absent(&target.name, frame));
        }
        self.remarks.push(format!("the optional `{}` has no source, and is left out", frame.path));
        Ok(Pick::Constant(Value::Absent))
    }

    fn check_types(&mut self, source: Type, target: Type, from: &str) -> Result<(), String> {
        match (source, target) {
            _ if source == target => {}
            (_, Type::String) | (Type::Integer, Type::Number) => {}
            (Type::String, _) => {
                self.remarks.push(format!(
                    "a message whose string `{from}` does not read as {target} is refused"
                ));
            }
            _ => {
                return Err(format!(
                    "is of type {target}, which cannot hold the {source} `{from}`"
                ));
            }
        }
        Ok(())
    }
}

fn taken(source: &Source) -> String {
    format!("could only be `{}`, which another field takes; rename one of them", source.path)
}

fn absent(name: &str, frame: Frame) -> String {
    let hint = did_you_mean(name, frame.sources.iter().map(|source| source.path.as_str()).take(40));
    format!("has no source, since the other side has no `{name}` there; {hint}")
}

fn reach<'a>(values: &'a [Value], steps: &[usize]) -> &'a Value {
    match (&values[steps[0]], &steps[1..]) {
        (value, []) => value,
        (Value::Record(inner), rest) => reach(inner, rest),
        _ => &Value::Absent,
    }
}

fn fill(picks: &[Pick], targets: &[Field], values: &[Value]) -> Result<Vec<Value>, Flaw> {
    let one = |(pick, target): (&Pick, &Field)| {
        let value = pick.value(target, values).and_then(|value| match value {
            Value::Absent => Value::missing(target),
            Value::List(_) => Ok(value),
            single if target.list => Ok(Value::List(vec![single])),
            single => Ok(single),
        });
        value.map_err(|flaw| flaw.within(&target.name))
    };
    picks.iter().zip(targets).map(one).collect()
}

impl Pick {
    fn value(&self, target: &Field, values: &[Value]) -> Result<Value, Flaw> {
        let each = |steps: &[usize], convert: &dyn Fn(&Value) -> Result<Value, Flaw>| match reach(
            values, steps,
        ) {
            Value::Absent => Ok(Value::Absent),
            Value::List(items) => {
                items.iter().map(convert).collect::<Result<_, _>>().map(Value::List)
            }
            single => convert(single),
        };
        match self {
            Self::Constant(value) => Ok(value.clone()),
            Self::Scalar { steps, source } if *source == target.scalar() => {
                Ok(reach(values, steps).clone())
            }
            Self::Scalar { steps, .. } => {
                each(steps, &|value| Value::parse(&value.text(), target.scalar()))
            }
            Self::Records { steps, picks } => each(steps, &|item| match item {
                Value::Record(item) => fill(picks, &target.fields, item).map(Value::Record),
                _ => Ok(Value::Absent),
            }),
            Self::Record { .. } if target.optional && !self.finds_any(values) => Ok(Value::Absent),
            Self::Record { picks, .. } => fill(picks, &target.fields, values).map(Value::Record),
        }
    }

    fn finds_any(&self, values: &[Value]) -> bool {
        match self {
            Self::Constant(value) => *value != Value::Absent,
            Self::Record { steps: None, picks } => picks.iter().any(|pick| pick.finds_any(values)),
            Self::Record { steps: Some(steps), .. }
            | Self::Scalar { steps, .. }
            | Self::Records { steps, .. } => *reach(values, steps) != Value::Absent,
        }
    }
}

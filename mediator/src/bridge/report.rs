//! What a mediator has done so far.

use ebbtide_spec::outcome::Histogram;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
#[non_exhaustive]
pub struct Report {
    pub name: String,
    /// Messages that no route's scope matched.
    pub unrouted: u64,
    pub routes: Vec<RouteReport>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
#[non_exhaustive]
pub struct RouteReport {
    pub name: String,
    pub counts: Counts,
    /// Messages that have come and have not yet ended.
    pub held: u64,
    pub streams: u64,
    /// Wall time from when one link hands a message over until the other has taken it. That is the
    /// conversion and any wait for the next leg, without the protocols' own encoding and I/O.
    pub inside: Histogram,
}

/// Except on a stream route, `received` is the sum of [`Counts::outcomes`] and what is still held.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
#[non_exhaustive]
pub struct Counts {
    pub received: u64,
    /// The next leg has the message, answered the request or opened the stream.
    pub forwarded: u64,
    pub malformed: u64,
    pub expired: u64,
    pub overflowed: u64,
    pub dropped_offline: u64,
    /// The next leg refused for good, or its reply was malformed.
    pub failed: u64,
    /// Sync requests whose caller left.
    pub abandoned: u64,
    pub retries: u64,
    /// Replies and stream items passed back.
    pub replies: u64,
    /// Stream items that were malformed, expired, or too many for their client.
    pub lost_items: u64,
}

impl Counts {
    /// Each way in which a received message ends.
    pub fn outcomes(&self) -> impl Iterator<Item = (&'static str, u64)> + use<> {
        let all = [
            ("forwarded", self.forwarded),
            ("malformed", self.malformed),
            ("expired", self.expired),
            ("overflowed", self.overflowed),
            ("dropped_offline", self.dropped_offline),
            ("failed", self.failed),
            ("abandoned", self.abandoned),
        ];
        all.into_iter()
    }
}

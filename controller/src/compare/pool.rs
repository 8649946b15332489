//! Losses where receivers compete, or ask for each message.
//!
//! Which request or member gets which message turns on tiny differences in timing, and one swap
//! shifts all that follow. So no single missing message can be blamed, only a shortfall in the sum.

use std::collections::HashMap;

use ebbtide_spec::outcome::{Counts, Fate};

use super::reconcile::Reconciled;

#[derive(Clone, Default)]
pub(super) struct Pool {
    /// Planned deliveries that are missing, by their stage and the fate that they have for now.
    suspects: HashMap<(Option<usize>, Fate), u64>,
    /// Deliveries that the model does not make.
    unplanned: u64,
    /// Deliveries so near an edge that each could have shifted the others by one.
    narrow: u64,
}

impl Pool {
    pub fn suspect(&mut self, stage: Option<usize>, fate: Fate) {
        *self.suspects.entry((stage, fate)).or_default() += 1;
    }

    /// `roomy` is whether the plan made the delivery with room to spare, if it made it at all.
    pub fn note_delivery(&mut self, roomy: Option<bool>) {
        self.unplanned += u64::from(roomy.is_none());
        self.narrow += u64::from(roomy == Some(false));
    }

    /// Turns the shortfall into losses. Swaps go either way, so three deviations of them are spared.
    pub fn convict(self, flow: &mut Reconciled) {
        let swaps = 3.0 * (2.0 * self.unplanned as f64).sqrt();
        let spared = self.unplanned + self.narrow + swaps as u64;
        let mut shortfall = self.suspects.values().sum::<u64>().saturating_sub(spared);
        let mut suspects = Vec::from_iter(self.suspects);
        suspects.sort_by_key(|&((stage, fate), _)| (stage, fate as u8));
        for ((stage, fate), count) in suspects {
            let lost = count.min(shortfall);
            shortfall -= lost;
            relabel(&mut flow.counts, fate, lost);
            stage.inspect(|&stage| relabel(&mut flow.stages[stage].measured, fate, lost));
        }
    }
}

fn relabel(counts: &mut Counts, fate: Fate, lost: u64) {
    counts.lost += lost;
    *match fate {
        Fate::Expired => &mut counts.expired,
        Fate::DroppedOffline => &mut counts.dropped_offline,
        _ => &mut counts.unfinished,
    } -= lost;
}

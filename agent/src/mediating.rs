//! Hosts one of a scenario's mediators for the length of a run. It is the real bridge, and plays no
//! plan.

use std::sync::Arc;

use ebbtide_connector::{Fault, Link};
use ebbtide_mediator::Mediator;
use ebbtide_proto::MediatorOutcome;
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use crate::player::{STRAGGLERS, Troupe};
use crate::stage::lock;

/// A mediator carries the messages of a whole fleet over one link.
pub(crate) const WINDOW: u16 = 256;
/// For each of draining and leaving. What is inside at the end is past the cut anyway.
const PATIENCE: std::time::Duration = std::time::Duration::from_secs(2);

pub(crate) async fn host(
    index: usize,
    from: Box<dyn Link>,
    to: Box<dyn Link>,
    troupe: Arc<Troupe>,
    preparing: mpsc::Sender<()>,
) {
    let (stage, scenario) = (&troupe.stage, &troupe.stage.script.scenario);
    let fail = |fault: Fault| {
        stage.stop(Some(format!(
            "mediator {} cannot start: {fault}",
            scenario.mediators[index].name
        )))
    };
    let Ok(mut mediator) = Mediator::in_scenario(scenario, index, from, to).map_err(fail) else {
        return;
    };
    let _reported = mediator.connect().await.map_err(fail);
    drop(preparing);
    let stop = CancellationToken::new();
    let end = async {
        stage.stopped().await;
        sleep(STRAGGLERS).await;
        stop.cancel();
        sleep(PATIENCE).await;
    };
    tokio::select! {
        _ = mediator.run(&stop) => {}
        () = end => {}
    }
    let inside = mediator.report().routes.first().map(|route| (&route.inside).into());
    lock(&troupe.tally).mediators.push(MediatorOutcome { mediator: index as u32, inside });
    let _ = timeout(PATIENCE, mediator.forget()).await;
}

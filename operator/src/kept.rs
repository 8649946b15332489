//! A Scenario's kept runs, as a user's kubeconfig reaches them.

use std::time::Duration;

use ebbtide_spec::outcome::RunResult;
use kube::api::DynamicObject;
use kube::config::KubeConfigOptions;
use kube::{Api, Client, Config};

use crate::handle::{Handle, status_of};
use crate::names::Owner;
use crate::status::{Phase, RunRecord, Status};
use crate::{crd, describe, results};

const PATIENCE: Duration = Duration::from_secs(30);

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum FetchError {
    /// The arguments name something that is not there.
    #[error("{0}")]
    NotFound(String),
    #[error("{0}")]
    NoResult(String),
}

pub struct KeptRuns {
    handle: Handle,
    generation: i64,
    status: Status,
}

impl KeptRuns {
    /// The context and the namespace default to those of kubectl.
    pub async fn of(
        name: &str,
        namespace: Option<&str>,
        context: Option<String>,
    ) -> Result<Self, FetchError> {
        let unusable = |why: String| FetchError::NotFound(format!("no cluster to ask: {why}"));
        let mut config = if context.is_some() {
            let options = KubeConfigOptions { context, ..KubeConfigOptions::default() };
            Config::from_kubeconfig(&options).await.map_err(|error| unusable(error.to_string()))?
        } else {
            Config::infer().await.map_err(|error| unusable(error.to_string()))?
        };
        (config.connect_timeout, config.read_timeout) = (Some(PATIENCE), Some(PATIENCE));
        let client = Client::try_from(config).map_err(|error| unusable(describe(&error)))?;
        let namespace = namespace.unwrap_or(client.default_namespace());
        let api =
            Api::<DynamicObject>::namespaced_with(client.clone(), namespace, &crd::resource());
        let unread =
            |error| FetchError::NoResult(format!("cannot read {name}: {}", describe(&error)));
        let object = api.get_opt(name).await.map_err(unread)?.ok_or_else(|| {
            FetchError::NotFound(format!("namespace {namespace} has no Scenario named {name}"))
        })?;
        Ok(Self {
            generation: object.metadata.generation.unwrap_or_default(),
            status: status_of(&object).map_err(unread)?,
            handle: Handle::new(client, Owner::of(&object)),
        })
    }

    /// Oldest first.
    pub fn all(&self) -> &[RunRecord] {
        &self.status.history
    }

    /// Without a number, the last run of the spec as it is now, so that an old result cannot pass
    /// for a new one.
    pub fn select(&self, number: Option<u32>) -> Result<&RunRecord, FetchError> {
        let Some(number) = number else {
            let current = self.all().last().filter(|run| run.generation == self.generation);
            return current.ok_or_else(|| FetchError::NoResult(self.why_none()));
        };
        self.all().iter().find(|run| run.number == number).ok_or_else(|| {
            FetchError::NotFound(format!("run {number} is not kept; --list shows those that are"))
        })
    }

    pub async fn result(&self, run: &RunRecord) -> Result<RunResult, FetchError> {
        let loaded = match run.stored {
            true => {
                results::load(&self.handle.api(), &self.handle.owner.run(run.number, run.id)).await
            }
            false => Err(run.message.clone()),
        };
        loaded
            .map_err(|why| FetchError::NoResult(format!("no result of run {}: {why}", run.number)))
    }

    fn why_none(&self) -> String {
        let Status { phase, message, observed_generation, .. } = &self.status;
        match phase {
            _ if *observed_generation != self.generation => {
                "the controller has not taken up the current spec yet".into()
            }
            Phase::Invalid => format!("the scenario is not valid: {message}"),
            _ => format!("no run of the current spec has ended yet: {message}"),
        }
    }
}

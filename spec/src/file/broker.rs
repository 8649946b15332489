//! A broker as it is written.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use url::Url;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct BrokerFile {
    #[schemars(required)]
    pub name: Option<String>,
    /// Such as mqtt://127.0.0.1:1883. Default: the embedded broker.
    pub url: Option<String>,
    pub credentials: Option<CredentialsFile>,
    /// A claim about the broker's speed, which only the model reads.
    pub service: Option<BrokerService>,
    /// A claim about the broker's queues, in messages, which only the model reads.
    #[schemars(range(min = 1))]
    pub buffer: Option<u32>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct BrokerService {
    /// Messages a second.
    #[schemars(range(min = 0.000001))]
    pub process: Option<f64>,
}

/// Where the login comes from. The password itself is never written here.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct CredentialsFile {
    pub username: Option<String>,
    /// The environment variable that holds the password.
    pub password_env: Option<String>,
    /// The file that holds the password, relative to the scenario.
    pub password_file: Option<String>,
    /// On Kubernetes, a Secret with the keys `username` and `password`.
    pub secret: Option<String>,
}

impl BrokerFile {
    /// Removes a login from the url.
    pub(super) fn redact(&mut self) {
        if let Some(mut url) = self.url.as_deref().and_then(|url| Url::parse(url.trim()).ok())
            && url.set_password(None).and(url.set_username("")).is_ok()
        {
            self.url = Some(url.into());
        }
    }
}

//! Loads what a scenario refers to but does not hold. Agents get it from the controller, and never
//! read their own files or environment.

use std::collections::HashMap;
use std::path::Path;

use ebbtide_spec::file::CredentialsFile;
use ebbtide_spec::{Login, Scenario};

use crate::RunError;

#[derive(Clone, Default)]
pub struct Secrets(pub(crate) HashMap<String, Vec<u8>>);

impl Secrets {
    /// Reads from this process's environment, and from files relative to `directory`.
    pub fn load(scenario: &Scenario, directory: &Path) -> Result<Self, RunError> {
        let mut secrets = Self::default();
        for broker in &scenario.brokers {
            let loaded = broker.credentials.as_ref().map(|source| login(source, directory));
            let bad =
                |why| RunError::BadInput(format!("credentials of broker {}: {why}", broker.name));
            if let Some(login) = loaded.transpose().map_err(bad)?.or_else(|| broker.login.clone()) {
                secrets.set_login(&broker.name, login);
            }
        }
        Ok(secrets)
    }

    pub fn set_login(&mut self, broker: &str, login: Login) {
        self.0.insert(format!("{broker}/username"), login.username.into());
        self.0.insert(format!("{broker}/password"), login.password.into());
    }
}

fn login(source: &CredentialsFile, directory: &Path) -> Result<Login, String> {
    let username = source.username.clone();
    let username = username.ok_or("a Secret is read on Kubernetes only; add a username")?;
    let password = match (&source.password_env, &source.password_file) {
        (Some(name), _) => std::env::var(name).map_err(|_| format!("{name} is not set"))?,
        (_, Some(path)) => std::fs::read_to_string(directory.join(path))
            .map_err(|error| format!("cannot read {path}: {error}"))?
            .trim_end_matches(['\r', '\n'])
            .into(),
        _ => String::new(),
    };
    Ok(Login { username, password })
}

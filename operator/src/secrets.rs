//! Finds a scenario's credentials in the Secrets of its own namespace.
//!
//! Whoever writes a scenario also chooses the broker that gets them. So the controller's environment
//! and files, which hold its service account's token, are never read on a scenario's behalf.

use ebbtide_controller::secrets::Secrets;
use ebbtide_spec::{Login, Problems, Scenario};
use k8s_openapi::api::core::v1::Secret;
use kube::Api;

use crate::describe;
use crate::status::Cause;

pub(crate) fn validate(scenario: &Scenario, problems: &mut Problems) {
    for (index, broker) in scenario.brokers.iter().enumerate() {
        let Some(credentials) = &broker.credentials else { continue };
        let field = format!("spec.brokers[{index}].credentials");
        match &credentials.secret {
            Some(name) if !is_object_name(name) => {
                problems.add(field + ".secret", "must be the name of a Secret in this namespace");
            }
            None if credentials.password_env.is_some() || credentials.password_file.is_some() => {
                problems.add(field, "on Kubernetes a password comes from a Secret; add `secret`");
            }
            _ => {}
        }
    }
}

/// The name becomes part of a request's path, so it must not be able to leave the namespace.
fn is_object_name(name: &str) -> bool {
    let letter = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit();
    name.len() <= 253
        && name.starts_with(letter)
        && name.chars().all(|c| letter(c) || "-.".contains(c))
}

pub(crate) async fn load(scenario: &Scenario, api: &Api<Secret>) -> Result<Secrets, Cause> {
    let mut secrets = Secrets::default();
    for broker in &scenario.brokers {
        let unusable = |why| {
            Cause::new("SecretUnusable", format!("Credentials of broker {}: {why}.", broker.name))
        };
        let login = match &broker.credentials {
            None => broker.login.clone(),
            Some(credentials) => Some(match &credentials.secret {
                Some(name) => {
                    let secret = api.get(name).await.map_err(|error| unusable(describe(&error)))?;
                    let lacks = |key| unusable(format!("Secret {name} has no text under `{key}`"));
                    let username = text(&secret, "username").or(credentials.username.clone());
                    Login {
                        username: username.ok_or_else(|| lacks("username"))?,
                        password: text(&secret, "password").ok_or_else(|| lacks("password"))?,
                    }
                }
                None => Login {
                    username: credentials.username.clone().unwrap_or_default(),
                    password: String::new(),
                },
            }),
        };
        if let Some(login) = login {
            secrets.set_login(&broker.name, login);
        }
    }
    Ok(secrets)
}

/// Without the line ending that a Secret made from a file often has.
pub(crate) fn text(secret: &Secret, key: &str) -> Option<String> {
    let text = str::from_utf8(&secret.data.as_ref()?.get(key)?.0).ok()?;
    Some(text.trim_end_matches(['\r', '\n']).into())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::scenario;

    fn is_accepted(credentials: &str) -> bool {
        let broker =
            format!("{{name: e, url: 'mqtt://127.0.0.1', credentials: {{{credentials}}}}}");
        let mut problems = Problems::default();
        validate(&scenario(&format!("brokers: [{broker}]")), &mut problems);
        problems.is_empty()
    }

    #[test]
    fn a_password_can_come_only_from_a_secret_of_the_same_namespace() {
        assert!(is_accepted("secret: edge-login"));
        assert!(is_accepted("secret: edge-login, username: u, passwordEnv: PASSWORD"));
        assert!(!is_accepted("username: u, passwordEnv: PASSWORD"));
        assert!(!is_accepted("username: u, passwordFile: password.txt"));
        for name in ["other/login", "../login", "..", "a?b", "a%2Fb", ""] {
            assert!(!is_accepted(&format!("secret: '{name}'")), "{name}");
        }
    }
}

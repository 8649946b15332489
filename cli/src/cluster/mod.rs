//! The commands for Kubernetes.

use crate::exit::Ending;

#[derive(clap::Subcommand)]
pub enum Command {}

impl Command {
    pub fn execute(self) -> Ending {
        match self {}
    }
}

//! The commands around scenario files and stored results.

use crate::exit::Ending;

#[derive(clap::Subcommand)]
pub enum Command {}

impl Command {
    pub fn execute(self) -> Ending {
        match self {}
    }
}

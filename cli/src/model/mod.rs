//! The commands that open no socket.

use ebbtide_spec::outcome::Verdict;

use crate::exit::{Ending, say};
use crate::input::ScenarioArgs;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Validate a scenario.
    Check(ScenarioArgs),
}

impl Command {
    pub fn execute(self) -> Ending {
        match self {
            Self::Check(arguments) => {
                say(format_args!("{} is valid", arguments.load()?.name));
                Ok(Verdict::Pass)
            }
        }
    }
}

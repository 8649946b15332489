//! The commands that open no socket.

mod check;
mod predict;

use crate::exit::Ending;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Predict a scenario's long run from the model alone.
    #[command(after_help = predict::EXAMPLES)]
    Predict(predict::PredictArgs),
    /// Validate a scenario, and warn of saturation and of settings that cannot succeed.
    #[command(after_help = check::EXAMPLES)]
    Check(check::CheckArgs),
}

impl Command {
    pub fn execute(self) -> Ending {
        match self {
            Self::Predict(arguments) => arguments.execute(),
            Self::Check(arguments) => arguments.execute(),
        }
    }
}

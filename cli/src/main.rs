//! Arguments and wiring. Each family of commands has a module of its own.

mod exit;
mod input;
mod live;
mod model;
mod output;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

/// A testbed and load generator for mobile IoT that compares measured with predicted.
#[derive(Parser)]
#[command(name = "ebbtide", version, after_help = exit::HELP)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    #[command(flatten)]
    Live(live::Command),
    #[command(flatten)]
    Model(model::Command),
}

fn main() -> ExitCode {
    exit::code(match Arguments::parse().command {
        Command::Live(command) => command.execute(),
        Command::Model(command) => command.execute(),
    })
}

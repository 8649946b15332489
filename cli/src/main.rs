//! Arguments and wiring. Each family of commands has a module of its own.

mod bridge;
mod cluster;
mod exit;
mod input;
mod live;
mod model;
mod output;
mod results;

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
    #[command(flatten)]
    Cluster(cluster::Command),
    #[command(flatten)]
    Bridge(bridge::Command),
    #[command(flatten)]
    Results(results::Command),
}

fn main() -> ExitCode {
    exit::code(match Arguments::parse().command {
        Command::Live(command) => command.execute(),
        Command::Model(command) => command.execute(),
        Command::Cluster(command) => command.execute(),
        Command::Bridge(command) => command.execute(),
        Command::Results(command) => command.execute(),
    })
}

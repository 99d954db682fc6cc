//! The `deputy` command.

mod admin;
mod audit;
mod logging;
mod scope;
mod serve;

use std::process::ExitCode;

use anyhow::Result;
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

use crate::clock::Clock;
use crate::config::{self, Config, Sources};
use crate::node::{Node, Purpose};

#[derive(Parser)]
#[command(name = "deputy", version, about)]
struct Cli {
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Subcommand)]
enum Command {
    /// Run the server (the default)
    Serve,
    /// Let a person in
    #[command(subcommand)]
    Admin(admin::Command),
    /// Work with the audit log
    #[command(subcommand)]
    Audit(audit::Command),
}

/// Runs the command line of this process.
pub fn run() -> ExitCode {
    match try_run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("deputy: {}", describe(&error));
            ExitCode::FAILURE
        }
    }
}

fn try_run() -> Result<()> {
    let matches = Cli::command().args(config::flags()).get_matches();
    let cli = Cli::from_arg_matches(&matches)?;
    let config = Config::from_sources(&Sources::gather(&matches)?)?;
    let _log = logging::start(&config);
    tokio::runtime::Runtime::new()?.block_on(async {
        let open = || Node::open(&config, Clock::default(), Purpose::Command);
        match cli.command.unwrap_or(Command::Serve) {
            Command::Serve => serve::run(&config).await,
            Command::Admin(command) => admin::run(&open().await?.app, command).await,
            Command::Audit(command) => audit::run(&open().await?.app, command).await,
        }
    })
}

/// The error and its causes, less those that an earlier one already quotes.
fn describe(error: &anyhow::Error) -> String {
    error.chain().skip(1).map(ToString::to_string).fold(error.to_string(), |text, cause| {
        if text.contains(&cause) { text } else { format!("{text}: {cause}") }
    })
}

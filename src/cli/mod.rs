//! The `deputy` command.

mod accounts;
mod admin;
mod agent_actions;
mod agents;
mod apply;
mod args;
mod audit;
mod backup;
mod issuers;
mod keys;
mod lists;
mod logging;
mod logs;
mod master_key;
mod output;
mod serve;
mod times;
mod token;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
use clap_complete::Shell;

use crate::clock::Clock;
use crate::config::{self, Config, Sources};
use crate::node::{Node, RunMode};
use crate::service;

#[derive(Parser)]
#[command(name = "deputy", version, about)]
struct Cli {
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Subcommand)]
enum Command {
    #[command(flatten)]
    Operate(DatabaseCommand),
    /// Get an access token, and print only that
    Token(token::Command),
    /// Print a shell's completion script
    Completions { shell: Shell },
}

// The commands that work on the database.
#[derive(Subcommand)]
enum DatabaseCommand {
    /// Run the server (the default)
    Serve,
    /// Create and update issuers and their records to match a file
    Apply(apply::Command),
    /// List and create agents, and stop or change one or many
    Agents(agents::Command),
    /// Show what agents asked for and did
    AccessLog(logs::AccessLogCommand),
    /// Show the audit log
    Events(logs::EventsCommand),
    /// Show which agents may act for which people; a time range keeps those in force during it
    Delegations(logs::DelegationsCommand),
    /// List, create, suspend and reactivate issuers
    Issuers(issuers::Command),
    /// List, create and revoke API keys
    Keys(keys::Command),
    /// List and create accounts
    Accounts(accounts::Command),
    /// Give a person access to the console
    #[command(subcommand)]
    Admin(admin::Command),
    /// Verify the audit log
    #[command(subcommand)]
    Audit(audit::Command),
    /// Write the whole database to a new file; Deputy may be running
    Backup {
        /// The file to write, which must not exist yet
        file: PathBuf,
    },
    /// Fill an empty database, or a new data folder, from a backup
    Restore {
        /// A file written by `deputy backup`
        file: PathBuf,
    },
    /// Copy the private Postgres into the empty database at DEPUTY_DATABASE_URL
    MoveDatabase,
    /// Change the master key
    #[command(subcommand)]
    MasterKey(master_key::Command),
}

/// Runs the command line of this process.
pub fn run() -> ExitCode {
    match try_run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("deputy: {}", output::escape_controls_multiline(&format_error_chain(&error)));
            ExitCode::FAILURE
        }
    }
}

fn try_run() -> Result<()> {
    let matches = build_parser().get_matches();
    let command = Cli::from_arg_matches(&matches)?
        .command
        .unwrap_or(Command::Operate(DatabaseCommand::Serve));
    let sources = Sources::load(&matches)?;
    let runtime = crate::scheduling::build_runtime()?;
    match command {
        Command::Token(command) => runtime.block_on(token::run(command, &sources)),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut build_parser(), "deputy", &mut script);
            output::print(&String::from_utf8(script)?)
        }
        Command::Operate(command) => {
            let config = Config::from_sources(&sources)?;
            let _log = logging::start(&config);
            runtime.block_on(run_database_command(command, &config)).map_err(rename_field_to_flag)
        }
    }
}

async fn run_database_command(command: DatabaseCommand, config: &Config) -> Result<()> {
    let open = || Node::open(config, Clock::default(), RunMode::Command);
    match command {
        DatabaseCommand::Serve => serve::run(config).await,
        DatabaseCommand::Apply(command) => apply::run(&open().await?.app, command).await,
        DatabaseCommand::Agents(command) => agents::run(&open().await?.app, command).await,
        DatabaseCommand::AccessLog(command) => logs::access_log(&open().await?.app, command).await,
        DatabaseCommand::Events(command) => logs::events(&open().await?.app, command).await,
        DatabaseCommand::Delegations(command) => {
            logs::delegations(&open().await?.app, command).await
        }
        DatabaseCommand::Issuers(command) => issuers::run(&open().await?.app, command).await,
        DatabaseCommand::Keys(command) => keys::run(&open().await?.app, command).await,
        DatabaseCommand::Accounts(command) => accounts::run(&open().await?.app, command).await,
        DatabaseCommand::Admin(command) => admin::run(&open().await?.app, command).await,
        DatabaseCommand::Backup { file } => backup::backup(config, &file).await,
        DatabaseCommand::Restore { file } => backup::restore(config, &file).await,
        DatabaseCommand::MoveDatabase => backup::move_database(config).await,
        DatabaseCommand::MasterKey(command) => {
            master_key::run(&open().await?, config, command).await
        }
        DatabaseCommand::Audit(command) => audit::run(&open().await?.app, command).await,
    }
}

/// Builds the argument parser. Every setting is accepted anywhere on the command line, but each
/// command's help lists only the settings that it needs.
fn build_parser() -> clap::Command {
    Cli::command().args(config::flags()).mut_subcommands(|command| {
        let listed: &[&str] = match command.get_name() {
            "serve" => return command,
            "token" => &["data_dir"],
            "completions" => &[],
            _ => &["config", "data_dir", "database_url", "master_key_file"],
        };
        command.args(config::flags().map(|flag| {
            let is_listed = listed.contains(&flag.get_id().as_str());
            flag.hide(!is_listed)
        }))
    })
}

/// Rewrites a validation error to name the command-line flag instead of the API field.
fn rename_field_to_flag(mut error: anyhow::Error) -> anyhow::Error {
    if let Some(service::Error::Invalid(invalid)) = error.downcast_mut() {
        let flag = match invalid.field.split('[').next() {
            Some("issuer_id") => "--issuer",
            Some("restrictions.scopes") => "--permission",
            Some("scopes") => "--scope",
            Some("status_reason") => "--reason",
            _ => return error,
        };
        invalid.field = flag.into();
    }
    error
}

/// Formats the error and its causes, omitting any cause that the text already includes.
fn format_error_chain(error: &anyhow::Error) -> String {
    error.chain().skip(1).map(ToString::to_string).fold(error.to_string(), |text, cause| {
        if text.contains(&cause) { text } else { format!("{text}: {cause}") }
    })
}

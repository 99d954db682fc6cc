//! `deputy accounts`

use anyhow::Result;
use clap::{Args, Subcommand};
use secrecy::ExposeSecret;

use super::output::{Column, Format};
use super::scope::checked;
use crate::domain::text::Name;
use crate::service::App;
use crate::service::accounts::{self, FirstKey};
use crate::store;

const COLUMNS: &[Column] = &[("id", "/id"), ("name", "/name")];

#[derive(Args)]
pub struct Command {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    format: Format,
}

#[derive(Subcommand)]
enum Action {
    /// List the accounts, oldest first
    List,
    /// Create an account, and print its first API key once
    Create {
        #[arg(value_parser = checked::<Name>)]
        name: Name,
    },
}

pub async fn run(app: &App, Command { action, format }: Command) -> Result<()> {
    match action {
        Action::List => format.list(&store::accounts::all(&mut *app.db().await?).await?, COLUMNS),
        Action::Create { name } => {
            let key = FirstKey::generate();
            let account = accounts::create(app, &name, &key).await?;
            let credentials = format!("{}:{}", key.id, key.secret.expose_secret());
            format.one(account, COLUMNS, &[("api_key", credentials)])
        }
    }
}

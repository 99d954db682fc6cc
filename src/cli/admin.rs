//! `deputy admin`

use anyhow::{Result, ensure};
use clap::Subcommand;

use super::args::IssuerArg;
use crate::service::App;
use crate::service::people::sign_in::enrolment;
use crate::service::people::users;
use crate::service::tenancy::install::{self, DEFAULT_ADMIN_USERNAME};
use crate::store;

#[derive(Subcommand)]
pub enum Command {
    /// Print a one-time link with which a user enrols a passkey
    ///
    /// A user who does not exist is created as an administrator. An existing user keeps their
    /// permissions, and their earlier links stop working.
    Link {
        #[command(flatten)]
        issuer: IssuerArg,
        /// A name, or an email address
        #[arg(default_value = DEFAULT_ADMIN_USERNAME)]
        username: String,
        /// Reactivate the user if they are stopped, as when a sync has suspended them
        #[arg(long)]
        reactivate: bool,
    },
}

pub async fn run(app: &App, command: Command) -> Result<()> {
    let Command::Link { issuer, username, reactivate } = command;
    let admin = issuer.admin(app).await?;
    let found =
        store::people::users::find_by_username(&mut *app.db().await?, admin.issuer(), &username)
            .await?;
    ensure!(found.is_some() || !reactivate, "there is no user {username} to reactivate");
    let mut user = install::find_user_or_create_administrator(&admin, &username).await?;
    if found.is_none() {
        eprintln!("deputy: created the administrator {}", user.spec.username);
    }
    if reactivate && !user.is_active() {
        user = users::reactivate(&admin, user.id).await?;
        eprintln!("deputy: reactivated {}", user.spec.username);
    }
    if !user.is_administrator() {
        eprintln!("deputy: this user is not an administrator, and the link does not make them one");
    }
    if !user.is_active() {
        eprintln!(
            "deputy: this user is {}, and cannot sign in until active; add --reactivate",
            user.state.status
        );
    }
    println!("{}", enrolment::create_link(&admin, user.id).await?.url);
    Ok(())
}

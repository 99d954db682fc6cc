//! The flags that say where a command works.

use anyhow::{Result, bail};
use clap::Args;

use crate::service::install::FIRST_ISSUER;
use crate::service::{App, Error, Manager};

#[derive(Args)]
pub struct InIssuer {
    /// The issuer's slug or id
    #[arg(long, value_name = "SLUG", default_value = FIRST_ISSUER)]
    issuer: String,
}

impl InIssuer {
    pub async fn manager(&self, app: &App) -> Result<Manager> {
        match Manager::operator(app, &self.issuer).await {
            Err(Error::NotFound(_)) => bail!("there is no issuer {:?}", self.issuer),
            found => Ok(found?),
        }
    }
}

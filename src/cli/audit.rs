//! `deputy audit`

use anyhow::{Result, bail};
use clap::Subcommand;

use crate::service::{App, audit};

#[derive(Subcommand)]
pub enum Command {
    /// Check every hash chain, and name the first altered or missing event of each
    Verify,
}

pub async fn run(app: &App, command: Command) -> Result<()> {
    let Command::Verify = command;
    let reports = audit::verify(app).await?;
    for report in &reports {
        match &report.fault {
            None => println!("ok      {}: {} events", report.name, report.events),
            Some(fault) => println!("BROKEN  {}: {fault}", report.name),
        }
    }
    match reports.iter().filter(|report| report.fault.is_some()).count() {
        0 => Ok(()),
        broken => bail!("{broken} of {} audit chains are broken", reports.len()),
    }
}

//! The subcommands of `deputy agents` that change agents, chosen by name, id or filter.

use std::io::{self, Write};

use anyhow::{Result, bail, ensure};
use clap::Args;

use super::args::parse_validated;
use super::output::{Format, escape_controls, print, to_escaped_json};
use crate::domain::common::id::AgentId;
use crate::domain::common::text::Note;
use crate::domain::fleet::agent::AgentStatus;
use crate::domain::fleet::agent_action::{ActionKind, AgentChange, count_agents};
use crate::domain::fleet::lifecycle::Lifecycle;
use crate::domain::gate::status::EffectiveStatus;
use crate::service::IssuerAdmin;
use crate::service::fleet::agent_actions::{self, ActionResult, Selection};
use crate::service::runtime::names;
use crate::store::fleet::agents::AgentFilter;

/// The flags that select agents, in a list and in an action alike.
#[derive(Args, Default, PartialEq)]
pub struct FilterArgs {
    /// Agents with exactly this model
    #[arg(long)]
    model: Option<String>,
    /// Agents with exactly this provider
    #[arg(long)]
    provider: Option<String>,
    /// Agents that this person owns, by username or id
    #[arg(long)]
    owner: Option<String>,
    /// Agents with this role, by name or id
    #[arg(long)]
    role: Option<String>,
    /// The stored status, such as active, pending or suspended
    #[arg(long, value_parser = parse_validated::<AgentStatus>)]
    status: Option<AgentStatus>,
    /// Whether it can act now, such as active, suspended or expired
    #[arg(long, value_parser = parse_validated::<EffectiveStatus>)]
    effective_status: Option<EffectiveStatus>,
    /// active, dormant, orphan or expired
    #[arg(long, value_parser = parse_validated::<Lifecycle>)]
    lifecycle: Option<Lifecycle>,
}

impl FilterArgs {
    pub async fn resolve(self, admin: &IssuerAdmin, q: Option<String>) -> Result<AgentFilter> {
        let Self { model, provider, owner, role, status, effective_status, lifecycle } = self;
        let owner_id = names::user(admin, "--owner", owner.as_deref()).await?;
        let others = AgentFilter { q, owner_id, role, ..Default::default() };
        Ok(AgentFilter { model, provider, status, effective_status, lifecycle, ..others })
    }
}

#[derive(Args)]
pub struct ActionArgs {
    /// The agents' names or ids; or choose agents with the flags below
    #[arg(value_name = "AGENT")]
    agents: Vec<String>,
    /// Agents whose name or address contains this
    #[arg(long)]
    search: Option<String>,
    #[command(flatten)]
    filter: FilterArgs,
    /// The reason, recorded in the audit log
    #[arg(long, value_parser = parse_validated::<Note>)]
    pub reason: Option<Note>,
    /// Do not ask before acting on a filter's matches
    #[arg(long, short)]
    yes: bool,
    /// Only count the agents that would be changed
    #[arg(long)]
    dry_run: bool,
}

impl ActionArgs {
    /// The agent, if the command names exactly one and is to be carried out.
    pub async fn single_agent(&self, admin: &IssuerAdmin) -> Result<Option<AgentId>> {
        match &self.agents[..] {
            [name] if !self.has_filter() && !self.dry_run => {
                Ok(names::agent(admin, "AGENT", Some(name)).await?)
            }
            _ => Ok(None),
        }
    }

    fn has_filter(&self) -> bool {
        self.search.is_some() || self.filter != FilterArgs::default()
    }

    pub async fn run(
        self,
        admin: &IssuerAdmin,
        mut change: AgentChange,
        format: Format,
    ) -> Result<()> {
        let selection = match (self.agents.is_empty(), self.has_filter()) {
            (true, false) => bail!("name the agents, or choose them with a flag such as --model"),
            (false, true) => bail!("name the agents or choose them with flags, but not both"),
            (true, true) => {
                Selection::Filter(Box::new(self.filter.resolve(admin, self.search).await?))
            }
            (false, false) => {
                let mut ids = Vec::new();
                for name in &self.agents {
                    ids.extend(names::agent(admin, "AGENT", Some(name)).await?);
                }
                Selection::Ids(ids)
            }
        };
        if self.dry_run || (!self.yes && matches!(selection, Selection::Filter(_))) {
            let preview = agent_actions::run(admin, &change, &selection, true).await?;
            if self.dry_run || preview.count == 0 {
                return print_result(admin, &preview, format);
            }
            confirm(&format!("This will {}.", describe(&preview, false)))?;
            // A suspension should also catch agents that appear meanwhile, and it can be undone.
            change.at_most = Some(preview.count).filter(|_| change.action != ActionKind::Suspend);
        }
        print_result(admin, &agent_actions::run(admin, &change, &selection, false).await?, format)
    }
}

/// Asks on standard error, so that `--json` still prints only JSON.
fn confirm(question: &str) -> Result<()> {
    write!(io::stderr(), "{question} Go on? [y/N] ")?;
    let mut answer = String::new();
    if io::stdin().read_line(&mut answer)? == 0 {
        writeln!(io::stderr())?;
        bail!("nothing was changed; to act without being asked, add --yes");
    }
    ensure!(matches!(&*answer.trim().to_lowercase(), "y" | "yes"), "nothing was changed");
    Ok(())
}

pub fn print_result(admin: &IssuerAdmin, result: &ActionResult, format: Format) -> Result<()> {
    if format.json {
        return print(&to_escaped_json(&serde_json::json!(result)));
    }
    match result.id {
        None if result.count + result.skipped == 0 => print("No agent matches."),
        None => print(&format!("This would {}.", describe(result, false))),
        Some(id) if result.action == ActionKind::Suspend && result.count > 0 => {
            let issuer = escape_controls(&admin.tenant.issuer.slug);
            let undo = format!("deputy agents undo {id} --issuer {issuer}");
            print(&format!("{}.\nTo undo it: {undo}", describe(result, true)))
        }
        Some(_) => print(&format!("{}.", describe(result, true))),
    }
}

fn describe(ActionResult { action, count, skipped, .. }: &ActionResult, is_done: bool) -> String {
    let rest = if *skipped == 0 { String::new() } else { format!(" ({skipped} skipped)") };
    let verb = match action {
        _ if is_done => return action.describe(*count) + &rest,
        ActionKind::Suspend => "suspend",
        ActionKind::Reactivate => "reactivate",
        ActionKind::RevokeTokens => "revoke the tokens of",
        ActionKind::Review => "record a review of",
        ActionKind::SetOwner => "change the owner of",
    };
    format!("{verb} {}{rest}", count_agents(*count))
}

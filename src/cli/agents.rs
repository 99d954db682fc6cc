//! `deputy agents`

use anyhow::{Context, Result, bail};
use clap::{Args, Subcommand};
use serde_json::{Value, json};

use crate::cli::agent_actions::{ActionArgs, FilterArgs, print_result};
use crate::cli::args::{IssuerArg, Paging, parse_validated};
use crate::cli::lists;
use crate::cli::output::{Column, Format};
use crate::domain::Fields;
use crate::domain::common::id::{AgentActionId, AgentId};
use crate::domain::common::text::Note;
use crate::domain::fleet::agent::{Agent, AgentStatus};
use crate::domain::fleet::agent_action::{ActionKind, AgentChange};
use crate::service::fleet::inventory::{self, AgentDetails};
use crate::service::fleet::{agent_actions, agents, verifiers};
use crate::service::runtime::names;
use crate::service::{App, Error, IssuerAdmin};
use crate::store;

const DEFAULT_SUSPENSION_REASON: &str = "no reason was given";

const COLUMNS: &[Column] = &[
    ("id", "/id"),
    ("name", "/name"),
    ("status", "/effective_status"),
    ("enabled", "/policy/enabled"),
    ("role", "/role"),
    ("scopes", "/scopes"),
    ("reason", "/effective_status_reason"),
    ("model", "/model"),
    ("owner", "/owner"),
];

#[derive(Args)]
pub struct Command {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    issuer: IssuerArg,
    #[command(flatten)]
    format: Format,
}

#[derive(Subcommand)]
enum Action {
    /// List the issuer's agents
    List {
        /// Part of a name or address, or a whole id
        search: Option<String>,
        #[command(flatten)]
        filter: FilterArgs,
        #[command(flatten)]
        paging: Paging,
    },
    /// Create an agent, and print its secret once
    Create(CreateArgs),
    /// Stop agents and their tokens at once
    Suspend(ActionArgs),
    /// Lift a suspension, or the block of an agent that is named
    Reactivate(ActionArgs),
    /// End all tokens of agents for good; they can get new ones
    RevokeTokens(ActionArgs),
    /// Record that agents have been reviewed
    Review(ActionArgs),
    /// Hand agents to a person
    SetOwner {
        /// The new owner's username or id
        #[arg(long, value_name = "USER")]
        to: String,
        #[command(flatten)]
        args: ActionArgs,
    },
    /// Reactivate the agents that one suspension stopped, unless they were stopped again since
    Undo {
        /// The id that `suspend` printed
        #[arg(value_parser = parse_validated::<AgentActionId>)]
        id: AgentActionId,
    },
}

#[derive(Args)]
struct CreateArgs {
    name: String,
    /// A scope; repeat the flag, or separate several with spaces
    #[arg(long = "scope", value_name = "SCOPE")]
    scopes: Vec<String>,
    /// The name of its role
    #[arg(long)]
    role: Option<String>,
    /// The username of the person who is responsible for it
    #[arg(long)]
    owner: Option<String>,
    #[arg(long)]
    description: Option<String>,
}

pub async fn run(app: &App, Command { action, issuer, format }: Command) -> Result<()> {
    let admin = &issuer.admin(app).await?;
    let view = |AgentDetails { agent, effective, owner, .. }| -> Value {
        let role = admin.tenant.roles.iter().find(|role| Some(role.id) == agent.spec.role_id);
        let mut view = json!(agent);
        view["role"] = json!(role.map(|role| &role.spec.name));
        view["owner"] = json!(owner.map(|owner| owner.spec.username));
        view["expired"] = agent.is_expired(app.now()).into();
        view["effective_status"] = json!(effective.status);
        view["effective_status_reason"] = json!(effective.reason);
        view
    };
    let (action, mut args, owner_id) = match action {
        Action::List { search, filter, paging } => {
            let filter = filter.resolve(admin, search).await?;
            let page = inventory::list(admin, &filter, paging.request()?).await?;
            let agents = Paging::items_of(page.map(view));
            return format.print_list(&agents, COLUMNS);
        }
        Action::Create(args) => {
            let agent = create(admin, args).await?;
            let (_, secret) = verifiers::replace_secrets(admin, agent.id, None).await?;
            return format.print_one(
                view(inventory::load_details(admin, agent).await?),
                COLUMNS,
                &[("secret", secret)],
            );
        }
        Action::Undo { id } => {
            return print_result(admin, &agent_actions::undo(admin, id, None).await?, format);
        }
        Action::Suspend(args) => (ActionKind::Suspend, args, None),
        Action::Reactivate(args) => (ActionKind::Reactivate, args, None),
        Action::RevokeTokens(args) => (ActionKind::RevokeTokens, args, None),
        Action::Review(args) => (ActionKind::Review, args, None),
        Action::SetOwner { to, args } => {
            (ActionKind::SetOwner, args, names::user(admin, "--to", Some(&to)).await?)
        }
    };
    let default_reason = || Note::trusted(DEFAULT_SUSPENSION_REASON);
    let reason = args.reason.take().or((action == ActionKind::Suspend).then(default_reason));
    // A change of one agent's status prints that agent.
    let (id, status) = match (args.single_agent(admin).await?, action) {
        (Some(id), ActionKind::Suspend) if is_blocked(admin, id).await => {
            (id, AgentStatus::Blocked)
        }
        (Some(id), ActionKind::Suspend) => (id, AgentStatus::Suspended),
        (Some(id), ActionKind::Reactivate) => (id, AgentStatus::Active),
        _ => {
            return args
                .run(admin, AgentChange { action, reason, owner_id, at_most: None }, format)
                .await;
        }
    };
    let patch = match status {
        // Suspending a blocked agent would weaken its stop.
        AgentStatus::Blocked => json!({}),
        _ => json!({"status": status, "status_reason": reason}),
    };
    match agents::update(admin, id, &Fields::try_from(patch)?).await {
        Err(Error::NotFound(_)) => {
            bail!("no such agent in the issuer {}; check --issuer", &*admin.tenant.issuer.slug)
        }
        agent => {
            format.print_one(view(inventory::load_details(admin, agent?).await?), COLUMNS, &[])
        }
    }
}

async fn is_blocked(admin: &IssuerAdmin, id: AgentId) -> bool {
    admin.get::<Agent>(id).await.is_ok_and(|agent| agent.state.status == AgentStatus::Blocked)
}

async fn create(admin: &IssuerAdmin, args: CreateArgs) -> Result<Agent> {
    let scopes = lists::split_list(&args.scopes);
    let mut fields = json!({"name": args.name, "scopes": scopes, "description": args.description});
    if let Some(name) = args.role {
        let role = admin.tenant.roles.iter().find(|role| *role.spec.name == name);
        fields["role_id"] = json!(role.with_context(|| format!("there is no role {name:?}"))?.id);
    }
    if let Some(name) = args.owner {
        let db = &mut *admin.app.db().await?;
        let user = store::people::users::find_by_username(db, admin.issuer(), &name).await?;
        fields["owner_id"] = json!(user.with_context(|| format!("there is no user {name:?}"))?.id);
    }
    Ok(agents::create(admin, &Fields::try_from(fields)?).await?)
}

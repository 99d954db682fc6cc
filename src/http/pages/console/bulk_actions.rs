//! Acting on the selected agents of a list, and the list of those actions.

use serde_json::json;

use super::context::Console;
use crate::domain::common::id::AgentActionId;
use crate::domain::fleet::agent_action::{ActionKind, AgentAction};
use crate::domain::tenancy::permission::{Access, Area};
use crate::http::common::problem::Result;
use crate::http::pages::view::*;
use crate::service::fleet::agent_actions::{MAX_AGENTS, set_fields};
use crate::store::fleet::agents::AgentFilter;
use crate::store::{self, Listing, PageRequest};

pub async fn list(console: Console, page: PageRequest<AgentActionId>) -> Result<Page> {
    let page = console.page(Listing::<AgentAction>::for_tenant(console.issuer()), page).await?;
    let rows = page.items.iter().map(|action| {
        let chosen = action.filter.as_ref().map(|filter| {
            let pair = |(name, value): (String, serde_json::Value)| match value.as_str() {
                Some(text) => format!("{name}={text}"),
                None => format!("{name}={value}"),
            };
            chips(filter.parse().into_iter().map(pair))
        });
        row![
            exact_time(action.timestamps.created_at),
            stacked(
                action.action.describe(action.count),
                action.reason.as_deref().unwrap_or_default()
            ),
            chosen.unwrap_or_else(|| muted("One by one")),
            text(&action.created_by),
            undo(&console, action)
        ]
    });
    let table = Table::new(&["Time", "Action", "Chosen", "By", ""], rows)
        .with_next_page(console.next_page_href(page.next_cursor.clone()))
        .empty_text(
            "None yet. Select agents in their list to suspend, review or hand over many at once.",
        );
    Ok(console
        .new_page("Bulk actions")
        .lead("Changes to many agents at once, over the last 90 days.")
        .with(Section::untitled(table)))
}

fn undo(console: &Console, action: &AgentAction) -> Html {
    match action.undone_at {
        Some(at) => muted(join!["Undone", at]),
        None if action.action == ActionKind::Suspend && action.count > 0 => console
            .form("POST", format!("/agent-actions/{}/undo", action.id), "Undo")
            .in_dialog(
                "Undo",
                "Reactivates these agents, except any that somebody has stopped again since.",
            )
            .into(),
        None => Html::default(),
    }
}

/// Reports the action that the URL names as just done.
pub async fn result_notice(console: &Console) -> Result<Option<Html>> {
    let Some(id) = console.parameter("done").as_deref().and_then(AgentActionId::parse) else {
        return Ok(None);
    };
    let action: AgentAction = console.get(id).await?;
    let skipped = match action.skipped {
        0 => String::new(),
        count => format!(" {} more stayed as they were.", grouped(&count)),
    };
    let done = format!("{}.{skipped}", action.action.describe(action.count));
    Ok(Some(notice(join![done, undo(console, &action)])))
}

/// The actions for the agent list, or `None` if the administrator may not change agents.
pub async fn bar(console: &Console, filter: &AgentFilter) -> Result<Option<Html>> {
    if !console.has_permission(Area::Agents, Access::Write) {
        return Ok(None);
    }
    let (fields, most) = (set_fields(filter)?, MAX_AGENTS as i64);
    let matches = store::fleet::agents::list(console.issuer(), filter, console.app.now());
    let count = matches.count_up_to(&mut *console.app.db().await?, most + 1).await?;
    let all = (!fields.is_empty() && count <= most)
        .then(|| (format!("Select all {} that match", grouped(&count)), json!(fields)));

    let form = |action: ActionKind, button| {
        // The placeholder must not be escaped, so it is appended.
        let back = format!("{}{}&done={{id}}", console.path, console.query_with("done", None));
        console
            .form("POST", "/agent-actions", button)
            .with_fixed_body(json!({"action": action}))
            .redirect_to(back)
    };
    let reason = || Field::text("reason", "Reason");
    let owner = Field::text("owner", "New owner").suggesting(Suggest::User).required();
    let forms = join![
        form(ActionKind::Suspend, "Suspend")
            .fields([reason().required()])
            .in_dialog("Suspend", "They get no token, and those that they have go inactive. You can undo this.")
            .dangerous(),
        form(ActionKind::Reactivate, "Reactivate")
            .fields([reason()])
            .in_dialog("Reactivate", "They can get tokens again, and their unexpired ones work again."),
        form(ActionKind::RevokeTokens, "Revoke")
            .fields([reason()])
            .in_dialog("Revoke tokens", "Every token that they hold goes inactive for good. They can get new ones."),
        form(ActionKind::Review, "Confirm")
            .in_dialog("Review", "Confirm that they are still needed, and that their owners, scopes and policies are right."),
        form(ActionKind::SetOwner, "Save").fields([owner]).in_dialog("Change owner", "")
    ];
    Ok(Some(selection_bar(all, forms)))
}

/// Gives every agent that matches `filter` to one new owner.
pub fn hand_over_form(console: &Console, filter: serde_json::Value) -> Form {
    console
        .form("POST", "/agent-actions", "Hand over")
        .enabled(console.has_permission(Area::Agents, Access::Write))
        .with_fixed_body(json!({"action": ActionKind::SetOwner, "filter": filter}))
        .fields([Field::text("owner", "New owner").suggesting(Suggest::User).required()])
        .redirect_to(console.href("/agents?done={id}"))
        .in_dialog("Hand all over", "Any that were stopped only because of their owner work again.")
}

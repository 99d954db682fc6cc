//! Reads what an update changed out of its event's data, which has the old values in `previous`.

use serde_json::{Map, Value, json};

use crate::domain::EventKind;

/// They only say when the status was changed and by whom, as the event itself does.
const BOOKKEEPING: [&str; 2] = ["status_at", "status_by"];
/// Objects that are compared member by member.
const GROUPS: [&str; 5] = ["policy", "settings", "agent_auth", "restrictions", "profile"];

pub struct Change<'a> {
    /// A dotted path, such as `policy.enabled`.
    pub field: String,
    pub before: &'a Value,
    pub after: &'a Value,
}

/// Empty if the event is not an update.
pub fn changes(data: &Value) -> Vec<Change<'_>> {
    let mut found = Vec::new();
    for (name, before) in data["previous"].as_object().into_iter().flatten() {
        if !BOOKKEEPING.contains(&name.as_str()) {
            compare(name.clone(), (before, &data[name]), &mut found);
        }
    }
    found
}

fn compare<'a>(
    field: String,
    (before, after): (&'a Value, &'a Value),
    found: &mut Vec<Change<'a>>,
) {
    let is_group = field.rsplit('.').next().is_some_and(|name| GROUPS.contains(&name));
    match (before.as_object(), after.as_object()) {
        (Some(old), Some(new)) if is_group => {
            for name in new.keys().chain(old.keys().filter(|name| !new.contains_key(*name))) {
                compare(format!("{field}.{name}"), (&before[name], &after[name]), found);
            }
        }
        _ if before != after => found.push(Change { field, before, after }),
        _ => {}
    }
}

/// The events that accompany an agent's update if it stops the agent or lifts a stop, so that those
/// can be filtered by and subscribed to. Each has only the fields that concern it.
pub fn stop_events(kind: EventKind, data: &Value) -> Vec<(EventKind, Value)> {
    if !matches!(kind, EventKind::AgentUpdated | EventKind::AgentAutoContained) {
        return Vec::new();
    }
    let previous = &data["previous"];
    let with = |extra: &[&str], previous: Value| {
        let names = ["id", "name", "status", "reason"].iter().chain(extra);
        let kept = names.filter_map(|&name| Some((name.to_owned(), data.get(name)?.clone())));
        kept.chain([("previous".to_owned(), previous)]).collect::<Map<_, _>>()
    };
    let status = match (previous["status"].as_str(), data["status"].as_str()) {
        (Some("active"), Some("suspended" | "blocked")) => Some(EventKind::AgentSuspended),
        (Some("suspended" | "blocked"), Some("active")) => Some(EventKind::AgentReactivated),
        _ => None,
    };
    let status = status
        .map(|kind| (kind, with(&["status_reason"], json!({"status": previous["status"]})).into()));
    let was_enabled = previous["policy"]["enabled"].as_bool();
    let switch = was_enabled.filter(|&was| data["policy"]["enabled"] != was).map(|was| {
        let mut data = with(&[], json!({"policy": {"enabled": was}}));
        data.insert("policy".into(), json!({"enabled": !was}));
        (if was { EventKind::AgentSwitchedOff } else { EventKind::AgentSwitchedOn }, data.into())
    });
    status.into_iter().chain(switch).collect()
}

/// Whether the event is one of [`stop_events`], and so only repeats the update that follows it.
pub fn is_stop_event(kind: EventKind, data: &Value) -> bool {
    use EventKind::*;
    matches!(kind, AgentSuspended | AgentReactivated | AgentSwitchedOff | AgentSwitchedOn)
        && data.get("previous").is_some()
}

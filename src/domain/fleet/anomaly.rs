//! Anomalies and the rules that raise them. `docs/governance.md` states each rule.

use serde::Serialize;
use utoipa::ToSchema;

use super::history::ActivityHistory;
use super::lifecycle::DORMANT_AFTER;
use crate::domain::Timestamp;
use crate::domain::common::id::{AgentId, AnomalyId, IssuerId};
use crate::domain::common::str_enum::str_enum;
use crate::domain::common::text::Note;
use crate::domain::common::time::Timestamps;
use crate::domain::gate::Refusal;

/// An agent has at most one open anomaly of each kind. A recurrence increments its `count`.
#[derive(Debug, Clone, Serialize, ToSchema)]
pub struct Anomaly {
    pub id: AnomalyId,
    pub issuer_id: IssuerId,
    pub agent_id: AgentId,
    pub kind: AnomalyKind,
    pub severity: Severity,
    pub status: AnomalyStatus,
    pub count: i64,
    pub last_seen_at: Timestamp,
    pub resolved_at: Option<Timestamp>,
    pub resolved_by: Option<String>,
    pub note: Option<Note>,
    #[serde(flatten)]
    pub timestamps: Timestamps,
}

str_enum! {
    AnomalyKind {
        ExpiredAgent = "expired_agent",
        KilledUse = "killed_use",
        ExpiredSecret = "expired_secret",
        DormantWake = "dormant_wake",
        UnusualHours = "unusual_hours",
        VolumeSpike = "volume_spike",
    }
}

str_enum! {
    Severity { Info = "info", Warning = "warning", Danger = "danger" }
}

str_enum! {
    AnomalyStatus { Open = "open", Resolved = "resolved" }
}

impl AnomalyKind {
    pub fn severity(self) -> Severity {
        match self {
            Self::KilledUse => Severity::Danger,
            Self::ExpiredAgent | Self::ExpiredSecret | Self::DormantWake | Self::VolumeSpike => {
                Severity::Warning
            }
            Self::UnusualHours => Severity::Info,
        }
    }

    /// The anomaly, if any, to raise when the gate refuses an authenticated agent for this reason.
    pub fn from_refusal(refusal: &Refusal) -> Option<Self> {
        match refusal {
            Refusal::DisabledByPolicy | Refusal::Stopped(_) => Some(Self::KilledUse),
            Refusal::Expired => Some(Self::ExpiredAgent),
            _ => None,
        }
    }
}

/// An agent needs this many active days before anything counts as unusual for it.
const BASELINE_DAYS: i64 = 7;
/// `(factor, floor)`: an hourly token count crosses a threshold when it exceeds both `factor` times
/// the agent's busiest hour and `floor`.
const SPIKE_THRESHOLD: (i64, i64) = (3, 100);
const EXTREME_THRESHOLD: (i64, i64) = (10, 1000);

/// A batch of tokens just issued to one agent, all within the same hour.
#[derive(Debug, Clone, Copy)]
pub struct TokenBurst {
    pub at: Timestamp,
    /// When the agent's previous token was issued, or when the agent was created if it had none.
    pub idle_since: Timestamp,
    /// The agent's token count for this hour across all nodes, before and after this batch.
    pub count_before: i64,
    pub count_after: i64,
}

impl TokenBurst {
    /// A rule fires only at the moment its threshold is crossed, so a resolved anomaly is not
    /// immediately raised again.
    pub fn anomalies(
        &self,
        history: &ActivityHistory,
    ) -> impl Iterator<Item = AnomalyKind> + use<> {
        let near = |offset| history.usual_hours >> ((self.at.hour() + offset) % 24) & 1 == 1;
        let unusual = history.active_days >= BASELINE_DAYS && ![23, 0, 1].into_iter().any(near);
        let rules = [
            (AnomalyKind::DormantWake, self.at - self.idle_since > DORMANT_AFTER),
            (AnomalyKind::UnusualHours, self.count_before == 0 && unusual),
            (AnomalyKind::VolumeSpike, self.crosses_threshold(SPIKE_THRESHOLD, history)),
        ];
        rules.into_iter().filter_map(|(kind, triggered)| triggered.then_some(kind))
    }

    pub fn is_extreme(&self, history: &ActivityHistory) -> bool {
        self.crosses_threshold(EXTREME_THRESHOLD, history)
    }

    fn crosses_threshold(&self, (factor, floor): (i64, i64), history: &ActivityHistory) -> bool {
        let threshold = (factor * history.busiest_hour).max(floor);
        history.active_days >= BASELINE_DAYS
            && self.count_before <= threshold
            && threshold < self.count_after
    }
}

#[cfg(test)]
mod tests {
    use time::Duration;

    use super::*;

    /// An agent that is active only at 23:00 UTC, with at most 50 tokens an hour.
    const BASELINE: ActivityHistory = ActivityHistory {
        issued: 300,
        overreached: 0,
        failed: 0,
        active_days: 7,
        usual_hours: 1 << 23,
        busiest_hour: 50,
    };

    fn detect(hour: i64, before: i64, after: i64, history: &ActivityHistory) -> Vec<AnomalyKind> {
        let at = Timestamp::from_seconds(0) + Duration::days(100) + Duration::hours(hour);
        TokenBurst { at, idle_since: at, count_before: before, count_after: after }
            .anomalies(history)
            .collect()
    }

    #[test]
    fn an_hour_is_unusual_when_neither_it_nor_a_neighbour_was_used() {
        for hour in [22, 23, 0] {
            assert_eq!(detect(hour, 0, 1, &BASELINE), []);
        }
        assert_eq!(detect(1, 0, 1, &BASELINE), [AnomalyKind::UnusualHours]);
        assert_eq!(detect(1, 1, 2, &BASELINE), []);
    }

    #[test]
    fn a_spike_fires_once_and_only_against_a_baseline() {
        assert_eq!(detect(23, 1, 150, &BASELINE), []);
        assert_eq!(detect(23, 150, 151, &BASELINE), [AnomalyKind::VolumeSpike]);
        assert_eq!(detect(23, 151, 900, &BASELINE), []);
        assert_eq!(detect(1, 0, 9000, &ActivityHistory { active_days: 6, ..BASELINE }), []);
    }
}

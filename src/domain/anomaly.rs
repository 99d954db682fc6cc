//! Anomalies and the rules that raise them. `docs/governance.md` states each rule.

use serde::Serialize;
use utoipa::ToSchema;

use super::Timestamp;
use super::activity::History;
use super::gate::Refusal;
use super::id::{AgentId, AnomalyId, IssuerId};
use super::lifecycle::DORMANT_AFTER;
use super::text::Note;
use super::time::Stamps;
use super::word::words;

/// One agent has at most one open record of each kind; repeats raise its `count`.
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
    pub stamps: Stamps,
}

words! {
    AnomalyKind {
        ExpiredAgent = "expired_agent",
        KilledUse = "killed_use",
        ExpiredSecret = "expired_secret",
        DormantWake = "dormant_wake",
        UnusualHours = "unusual_hours",
        VolumeSpike = "volume_spike",
    }
}

words! {
    Severity { Info = "info", Warning = "warning", Danger = "danger" }
}

words! {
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

    /// What it means that an agent proved itself and was then refused like this.
    pub fn of_refusal(refusal: &Refusal) -> Option<Self> {
        match refusal {
            Refusal::SwitchedOff | Refusal::Stopped(_) => Some(Self::KilledUse),
            Refusal::Expired => Some(Self::ExpiredAgent),
            _ => None,
        }
    }
}

/// An agent needs this many active days before anything counts as unusual for it.
const BASELINE_DAYS: i64 = 7;
/// A spike is over this many times its busiest hour, and over this many tokens.
const SPIKE: (i64, i64) = (3, 100);
const EXTREME: (i64, i64) = (10, 1000);

/// Some tokens that one agent was just issued, all within one hour.
#[derive(Debug, Clone, Copy)]
pub struct Burst {
    pub at: Timestamp,
    /// Its last token before these, or else its creation.
    pub idle_since: Timestamp,
    /// Its tokens in this hour, on all nodes, before and after these.
    pub before: i64,
    pub after: i64,
}

impl Burst {
    /// Each rule fires as its line is crossed, so an anomaly that was resolved stays so.
    pub fn anomalies(&self, history: &History) -> impl Iterator<Item = AnomalyKind> + use<> {
        let near = |offset| history.usual_hours >> ((self.at.hour() + offset) % 24) & 1 == 1;
        let unusual = history.active_days >= BASELINE_DAYS && ![23, 0, 1].into_iter().any(near);
        let rules = [
            (AnomalyKind::DormantWake, self.at - self.idle_since > DORMANT_AFTER),
            (AnomalyKind::UnusualHours, self.before == 0 && unusual),
            (AnomalyKind::VolumeSpike, self.crosses(SPIKE, history)),
        ];
        rules.into_iter().filter_map(|(kind, holds)| holds.then_some(kind))
    }

    pub fn is_extreme(&self, history: &History) -> bool {
        self.crosses(EXTREME, history)
    }

    fn crosses(&self, (factor, floor): (i64, i64), history: &History) -> bool {
        let line = (factor * history.busiest_hour).max(floor);
        history.active_days >= BASELINE_DAYS && self.before <= line && line < self.after
    }
}

#[cfg(test)]
mod tests {
    use time::Duration;

    use super::*;

    /// Works at 23:00 UTC, 50 tokens at most.
    const SETTLED: History = History {
        issued: 300,
        overreached: 0,
        failed: 0,
        active_days: 7,
        usual_hours: 1 << 23,
        busiest_hour: 50,
    };

    fn found(hour: i64, before: i64, after: i64, history: &History) -> Vec<AnomalyKind> {
        let at = Timestamp::from_seconds(0) + Duration::days(100) + Duration::hours(hour);
        Burst { at, idle_since: at, before, after }.anomalies(history).collect()
    }

    #[test]
    fn an_hour_is_unusual_when_neither_it_nor_a_neighbour_was_used() {
        for hour in [22, 23, 0] {
            assert_eq!(found(hour, 0, 1, &SETTLED), []);
        }
        assert_eq!(found(1, 0, 1, &SETTLED), [AnomalyKind::UnusualHours]);
        assert_eq!(found(1, 1, 2, &SETTLED), []);
    }

    #[test]
    fn a_spike_fires_once_and_only_against_a_baseline() {
        assert_eq!(found(23, 1, 150, &SETTLED), []);
        assert_eq!(found(23, 150, 151, &SETTLED), [AnomalyKind::VolumeSpike]);
        assert_eq!(found(23, 151, 900, &SETTLED), []);
        assert_eq!(found(1, 0, 9000, &History { active_days: 6, ..SETTLED }), []);
    }
}

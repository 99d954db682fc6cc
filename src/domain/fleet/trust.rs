//! Trust scores. `docs/governance.md` explains the terms.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::history::ActivityHistory;
use crate::domain::Timestamp;
use crate::domain::common::text::schema;

/// A trust score from 0 to 1.
#[derive(Debug, Clone, Copy, Default, PartialEq, PartialOrd, Serialize, Deserialize)]
#[serde(try_from = "f64")]
pub struct Score(pub f64);

impl Score {
    fn rounded(value: f64) -> Self {
        Self((value.clamp(0.0, 1.0) * 100.0).round() / 100.0)
    }

    fn from_terms(terms: &[Term]) -> Self {
        Self::rounded(terms.iter().map(|term| term.value * term.weight).sum())
    }
}

impl TryFrom<f64> for Score {
    type Error = &'static str;

    fn try_from(value: f64) -> Result<Self, Self::Error> {
        (0.0..=1.0).contains(&value).then_some(Self(value)).ok_or("must be from 0 to 1")
    }
}

impl std::fmt::Display for Score {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:.2}", self.0)
    }
}

schema!(Score, Number, minimum(Some(0)), maximum(Some(1)));

/// One weighted component of a trust score.
#[derive(Debug, Clone, Copy, Serialize, ToSchema)]
pub struct Term {
    pub name: &'static str,
    /// From 0 to 1.
    pub value: f64,
    pub weight: f64,
}

fn term(name: &'static str, weight: f64, value: f64) -> Term {
    Term { name, value: value.clamp(0.0, 1.0), weight }
}

fn days_between(from: Timestamp, to: Timestamp) -> f64 {
    (to - from).as_seconds_f64() / 86_400.0
}

#[derive(Debug, Clone, Copy)]
pub struct AgentTrust {
    pub terms: [Term; 5],
}

impl AgentTrust {
    pub fn new(
        created_at: Timestamp,
        history: &ActivityHistory,
        owner: Score,
        now: Timestamp,
    ) -> Self {
        let (issued, refused) = (history.issued as f64, history.overreached as f64);
        let failed = history.failed as f64;
        Self {
            terms: [
                term("age", 0.30, days_between(created_at, now) / 180.0),
                term("success_rate", 0.30, (issued + 1.0) / (issued + refused + 2.0)),
                term("steadiness", 0.20, history.active_days as f64 / 20.0),
                term("owner", 0.20, owner.0),
                term("failed_attempts", -0.02, failed / (failed + issued + 1.0)),
            ],
        }
    }

    pub fn score(&self) -> Score {
        Score::from_terms(&self.terms)
    }

    /// The score without the penalty for failed attempts, which anyone who knows the agent's id can
    /// cause. A policy's minimum is compared with this score, so that a third party cannot lock the
    /// agent out.
    pub fn score_without_failed_attempts(&self) -> Score {
        let [own @ .., _failed_attempts] = &self.terms;
        Score::from_terms(own)
    }
}

/// The inputs to a user's trust score.
#[derive(Debug, Clone, Copy)]
pub struct UserHistory {
    pub created_at: Timestamp,
    pub sign_ins: i64,
    pub applications: i64,
    pub passkeys: i64,
    pub last_sign_in_at: Option<Timestamp>,
}

impl UserHistory {
    pub fn score(&self, now: Timestamp) -> Score {
        Score::from_terms(&[
            term("age", 0.30, days_between(self.created_at, now) / 180.0),
            term("sign_ins", 0.20, (self.sign_ins as f64 + 1.0).log10() / 2.0),
            term("applications", 0.25, self.applications as f64 / 10.0),
            term("passkeys", 0.10, self.passkeys as f64 / 5.0),
            term(
                "recency",
                0.15,
                self.last_sign_in_at.map_or(0.0, |at| 1.0 - days_between(at, now) / 30.0),
            ),
        ])
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use time::Duration;

    use super::*;
    use crate::domain::samples::{NOW, seeded_config};

    #[test]
    fn the_documented_example() {
        let history = ActivityHistory { issued: 98, active_days: 10, ..ActivityHistory::default() };
        let trust = AgentTrust::new(*NOW - Duration::days(90), &history, Score(0.5), *NOW);
        assert_eq!(trust.score(), Score(0.65));
    }

    proptest! {
        #![proptest_config(seeded_config())]

        #[test]
        fn failed_attempts_cost_at_most_two_points_and_do_not_affect_the_policy_check(
            age in 0..400i64, issued in 0..9999i64, overreached in 0..999i64,
            failed in 0..i64::MAX, active_days in 0..31i64, owner in 0.0..=1.0,
        ) {
            let trust = |failed| {
                let history = ActivityHistory { issued, overreached, failed, active_days, ..ActivityHistory::default() };
                AgentTrust::new(*NOW - Duration::days(age), &history, Score(owner), *NOW)
            };
            let (baseline, attacked) = (trust(0), trust(failed));
            prop_assert!((0.0..=1.0).contains(&attacked.score().0));
            prop_assert!(baseline.score().0 - attacked.score().0 < 0.0201);
            prop_assert_eq!(attacked.score_without_failed_attempts(), baseline.score());
        }
    }
}

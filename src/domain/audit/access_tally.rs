//! Counts requests into access log entries, and limits how many entries a caller can cause.
//!
//! Equal requests within a minute share an entry. A caller who goes over its quota of entries is
//! still counted, but without the details that it can vary at will.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;

use super::access::{AccessAction, AccessEntry, AccessOutcome, AccessRequest};
use crate::domain::Timestamp;
use crate::domain::common::id::{AgentId, IssuerId, UserId};

/// Stands for a resource or scope that is left out.
pub const OTHER: &str = "(other)";
const OVER_QUOTA: &str = "details are left out, after too many different requests in one minute";
/// Bounds the memory for one minute. Beyond this, counting starts afresh.
const MAX_ENTRIES_PER_MINUTE: usize = 400_000;

/// Whose entries are counted together. Strangers never use an agent's quota.
#[derive(Hash)]
enum Quota {
    Allowed(Option<AgentId>, Option<UserId>),
    Refused(Option<AgentId>),
    StrangersAt(Option<IpAddr>),
    AllStrangers,
}

impl Quota {
    fn entries_per_minute(&self) -> u8 {
        match self {
            Self::Allowed(..) | Self::Refused(_) | Self::StrangersAt(_) => 20,
            Self::AllStrangers => 60,
        }
    }
}

/// What decides a request's quota, and which of its details are kept beyond it.
#[derive(Debug, Clone, Copy)]
pub struct Attribution {
    pub is_authenticated: bool,
    pub has_registered_resource: bool,
}

/// One node's entries: those of the current minute, and those that are not saved yet.
pub struct AccessTally {
    /// Keyed, so that nobody can make two requests collide.
    hasher: RandomState,
    minute: Timestamp,
    /// The id, time and count of each entry of this minute, by the hash of its request.
    open: HashMap<u64, (i64, Timestamp, i64)>,
    used_quotas: HashMap<u64, u8>,
    unsaved: HashMap<i64, AccessEntry>,
    next_id: i64,
}

impl AccessTally {
    /// `first_id` must be random, so that nodes use different ids.
    pub fn new(first_id: i64) -> Self {
        Self {
            hasher: RandomState::new(),
            minute: Timestamp::EPOCH,
            open: HashMap::new(),
            used_quotas: HashMap::new(),
            unsaved: HashMap::new(),
            next_id: first_id,
        }
    }

    pub fn count(
        &mut self,
        issuer_id: IssuerId,
        mut request: AccessRequest,
        attribution: Attribution,
        now: Timestamp,
    ) {
        if now.start_of_minute() != self.minute || self.open.len() >= MAX_ENTRIES_PER_MINUTE {
            (self.minute, self.open, self.used_quotas) =
                (now.start_of_minute(), HashMap::new(), HashMap::new());
        }
        let mut hash = self.hasher.hash_one((issuer_id, &request));
        if !self.open.contains_key(&hash) && !self.use_quota(issuer_id, &request, attribution) {
            request = without_details(request, attribution);
            hash = self.hasher.hash_one((issuer_id, &request));
        }
        let (id, at, count) = self.open.entry(hash).or_insert_with(|| {
            self.next_id = self.next_id.wrapping_add(1);
            (self.next_id, now, 0)
        });
        *count += 1;
        let (id, at, count) = (*id, *at, *count);
        self.unsaved.insert(id, AccessEntry { issuer_id, id, at, last_at: now, request, count });
    }

    pub fn unsaved_count(&self) -> usize {
        self.unsaved.len()
    }

    /// The entries that are new or have a higher count. Saving one twice does no harm.
    pub fn take_unsaved(&mut self) -> HashMap<i64, AccessEntry> {
        std::mem::take(&mut self.unsaved)
    }

    /// Takes back entries that could not be saved, unless they have been counted further since.
    pub fn put_back(&mut self, entries: impl IntoIterator<Item = AccessEntry>) {
        for entry in entries {
            self.unsaved.entry(entry.id).or_insert(entry);
        }
    }

    fn use_quota(&mut self, issuer: IssuerId, request: &AccessRequest, by: Attribution) -> bool {
        let quotas: &[Quota] = match request.outcome {
            _ if !by.is_authenticated => {
                &[Quota::StrangersAt(request.address), Quota::AllStrangers]
            }
            AccessOutcome::Refused => &[Quota::Refused(request.agent_id)],
            AccessOutcome::Allowed | AccessOutcome::Error => {
                &[Quota::Allowed(request.agent_id, request.user_id)]
            }
        };
        let key = |quota: &Quota| self.hasher.hash_one((issuer, quota));
        let has_room = quotas.iter().all(|quota| {
            self.used_quotas.get(&key(quota)).is_none_or(|&used| used < quota.entries_per_minute())
        });
        for quota in quotas.iter().filter(|_| has_room) {
            *self.used_quotas.entry(key(quota)).or_default() += 1;
        }
        has_room
    }
}

/// An agent's request keeps its registered resource and, if it went through, its person and capability.
/// So an agent cannot hide what it tried or reached by first using up its quota.
fn without_details(request: AccessRequest, by: Attribution) -> AccessRequest {
    let other = |text: Option<String>| text.map(|_| OTHER.to_owned());
    let request = AccessRequest { cause: Some(OVER_QUOTA.into()), address: None, ..request };
    if !by.is_authenticated || request.outcome == AccessOutcome::Refused {
        let agent_id = request.agent_id.filter(|_| by.is_authenticated);
        let resource =
            request.resource.filter(|_| by.is_authenticated && by.has_registered_resource);
        let (user_id, actors, scope) = Default::default();
        return AccessRequest { agent_id, user_id, actors, resource, scope, ..request };
    }
    match request.action {
        AccessAction::Execution => request,
        AccessAction::Token | AccessAction::ForwardAuth if by.has_registered_resource => {
            AccessRequest { scope: other(request.scope), ..request }
        }
        AccessAction::Token | AccessAction::ForwardAuth => AccessRequest {
            scope: other(request.scope),
            resource: other(request.resource),
            ..request
        },
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use uuid::Uuid;

    use super::*;
    use crate::domain::samples::{NOW, seeded_config};

    proptest! {
        #![proptest_config(seeded_config())]

        #[test]
        fn every_request_is_counted_in_few_entries_and_registered_resources_are_kept(
            requests in prop::collection::vec(any::<(bool, bool, bool, u8, u8)>(), 0..600),
        ) {
            let mut tally = AccessTally::new(0);
            let mut reached_payroll = 0;
            for &(is_authenticated, is_allowed, is_payroll, variant, host) in &requests {
                let is_allowed = is_allowed && is_authenticated;
                reached_payroll += i64::from(is_allowed && is_payroll);
                let request = AccessRequest {
                    agent_id: Some(AgentId(Uuid::nil())),
                    user_id: None,
                    actors: Vec::new(),
                    action: AccessAction::Token,
                    grant_type: None,
                    resource: Some(if is_payroll { "payroll".into() } else { variant.to_string() }),
                    scope: Some(variant.to_string()),
                    outcome: if is_allowed { AccessOutcome::Allowed } else { AccessOutcome::Refused },
                    cause: None,
                    address: Some([10, 0, 0, host].into()),
                };
                let by = Attribution { is_authenticated, has_registered_resource: is_payroll };
                tally.count(IssuerId(Uuid::nil()), request, by, *NOW);
            }
            let entries: Vec<_> = tally.take_unsaved().into_values().collect();
            prop_assert!(entries.len() <= (20 + 2) + (20 + 2) + (60 + 1));
            prop_assert_eq!(entries.iter().map(|it| it.count).sum::<i64>(), requests.len() as i64);
            let payroll = entries.iter().filter(|it| {
                it.request.outcome == AccessOutcome::Allowed
                    && it.request.resource.as_deref() == Some("payroll")
            });
            prop_assert_eq!(payroll.map(|it| it.count).sum::<i64>(), reached_payroll);
        }
    }
}

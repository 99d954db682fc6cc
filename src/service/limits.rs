//! This node's rate-limit buckets.

use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;
use std::time::Duration;

use moka::policy::EvictionPolicy;
use moka::sync::Cache;
use parking_lot::Mutex;

use super::directory::Tenant;
use super::{App, Error, Result};
use crate::domain::agent::Agent;
use crate::domain::id::{AgentId, IssuerId};
use crate::domain::rate::{Bucket, PerMinute};

const MAX_BUCKETS: u64 = 50_000;

/// Where there is no issuer to set the rate for an address.
const OUTSIDE_ISSUERS: PerMinute = PerMinute(600);

/// Each kind of request without credentials has an allowance of its own.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Anonymous {
    Document,
    Introspection,
    FailedAuthentication,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
enum Caller {
    Agent(AgentId),
    Address(Option<IssuerId>, IpAddr, Anonymous),
}

pub struct Limits {
    /// Apart, so that a flood of addresses cannot push agents' buckets out.
    agents: Cache<Caller, Arc<Mutex<Bucket>>>,
    addresses: Cache<Caller, Arc<Mutex<Bucket>>>,
}

impl Default for Limits {
    fn default() -> Self {
        // A bucket that was left alone for a minute is as good as a new one.
        let buckets = || {
            let builder = Cache::builder().eviction_policy(EvictionPolicy::lru());
            builder.max_capacity(MAX_BUCKETS).time_to_idle(Duration::from_secs(60)).build()
        };
        Self { agents: buckets(), addresses: buckets() }
    }
}

/// Charged only once the agent has proved itself, so a stranger cannot use it up.
pub fn charge_agent(app: &App, tenant: &Tenant, agent: &Agent) -> Result<()> {
    let usual = tenant.settings().agent_requests_per_minute;
    charge(app, Caller::Agent(agent.id), agent.spec.policy.requests_per_minute.unwrap_or(usual))
}

pub fn charge_address(
    app: &App,
    tenant: Option<&Tenant>,
    from: IpAddr,
    kind: Anonymous,
) -> Result<()> {
    // One subscriber gets a whole /64.
    let from = match from {
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
        IpAddr::V4(_) => from,
    };
    let rate = tenant.map_or(OUTSIDE_ISSUERS, |it| it.settings().anonymous_requests_per_minute);
    charge(app, Caller::Address(tenant.map(Tenant::id), from, kind), rate)
}

fn charge(app: &App, caller: Caller, rate: PerMinute) -> Result<()> {
    if rate.0 == 0 {
        return Ok(());
    }
    let buckets = match caller {
        Caller::Agent(_) => &app.limits.agents,
        Caller::Address(..) => &app.limits.addresses,
    };
    buckets.get_with(caller, Arc::default).lock().take(rate, app.now()).map_err(Error::RateLimited)
}

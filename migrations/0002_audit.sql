-- The audit log, and the deliveries made from it.

-- The head of each hash chain. Its row lock puts the chain's events in order.
CREATE TABLE audit_chains (
    id uuid PRIMARY KEY,
    seq bigint NOT NULL,
    link bytea NOT NULL
);

-- `json`, not `jsonb`: the MAC is over the exact text.
CREATE TABLE events (
    id uuid PRIMARY KEY,
    account_id uuid NOT NULL,
    issuer_id uuid,
    chain_id uuid GENERATED ALWAYS AS (coalesce(issuer_id, account_id)) STORED,
    seq bigint NOT NULL,
    type text NOT NULL,
    at timestamptz NOT NULL,
    request_id text,
    agent_id uuid,
    user_id uuid,
    actor json NOT NULL,
    subject json NOT NULL,
    data json NOT NULL,
    mac bytea NOT NULL,
    UNIQUE (chain_id, seq)
);
CREATE INDEX ON events (account_id, at, id);
CREATE INDEX ON events (account_id, type, at, id);
CREATE INDEX ON events (issuer_id, at, id);
CREATE INDEX ON events (agent_id, at, id) WHERE agent_id IS NOT NULL;
CREATE INDEX ON events (user_id, at, id) WHERE user_id IS NOT NULL;

CREATE TABLE webhooks (
    account_id uuid NOT NULL REFERENCES accounts,
    id uuid NOT NULL,
    issuer_id uuid REFERENCES issuers,
    name text NOT NULL,
    description text,
    url text NOT NULL,
    events text[] NOT NULL,
    subjects jsonb[] NOT NULL,
    retry jsonb,
    circuit_breaker jsonb,
    metadata jsonb NOT NULL,
    auth jsonb NOT NULL,
    sealed_secrets bytea NOT NULL,
    status text NOT NULL,
    status_at timestamptz NOT NULL,
    status_reason text,
    status_by text,
    created_at timestamptz NOT NULL,
    updated_at timestamptz NOT NULL,
    PRIMARY KEY (account_id, id)
);
CREATE INDEX ON webhooks (account_id, issuer_id);

-- Written in the transaction of their event.
CREATE TABLE deliveries (
    account_id uuid NOT NULL,
    id uuid NOT NULL,
    receiver_id uuid NOT NULL,
    event_id uuid NOT NULL,
    event_type text NOT NULL,
    status text NOT NULL,
    attempt_count bigint NOT NULL,
    attempt_budget bigint NOT NULL,
    first_attempted_at timestamptz,
    last_attempted_at timestamptz,
    next_attempt_at timestamptz,
    last_error text,
    last_response_status integer,
    created_at timestamptz NOT NULL,
    updated_at timestamptz NOT NULL,
    PRIMARY KEY (account_id, id)
);
CREATE INDEX ON deliveries (receiver_id, id);
CREATE INDEX ON deliveries (receiver_id, next_attempt_at) WHERE status = 'pending';
CREATE INDEX ON deliveries (updated_at) WHERE status <> 'pending';

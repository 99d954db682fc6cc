-- What the token path leaves behind. These tables have no foreign keys, so that a flush neither
-- waits for a change to an agent nor fails because one is gone.

-- One row for each agent, verifier or other thing whose use is counted.
CREATE TABLE usage (
    issuer_id uuid NOT NULL,
    id uuid NOT NULL,
    usage_count bigint NOT NULL,
    last_used_at timestamptz NOT NULL,
    previous_used_at timestamptz,
    -- Uses in the hour of `last_used_at`.
    hour_count bigint NOT NULL,
    PRIMARY KEY (issuer_id, id)
) WITH (fillfactor = 70);

CREATE TABLE activity (
    issuer_id uuid NOT NULL,
    agent_id uuid NOT NULL,
    hour timestamptz NOT NULL,
    grant_type text NOT NULL,
    audience text NOT NULL,
    outcome text NOT NULL,
    count bigint NOT NULL,
    PRIMARY KEY (issuer_id, agent_id, hour, grant_type, audience, outcome)
) WITH (fillfactor = 70);
CREATE INDEX ON activity (hour);

CREATE TABLE issuer_activity (
    issuer_id uuid NOT NULL,
    hour timestamptz NOT NULL,
    issued bigint NOT NULL,
    refused bigint NOT NULL,
    PRIMARY KEY (issuer_id, hour)
) WITH (fillfactor = 70);
CREATE INDEX ON issuer_activity (hour);

CREATE TABLE anomalies (
    issuer_id uuid NOT NULL,
    id uuid NOT NULL,
    agent_id uuid NOT NULL,
    kind text NOT NULL,
    severity text NOT NULL,
    status text NOT NULL,
    count bigint NOT NULL,
    last_seen_at timestamptz NOT NULL,
    resolved_at timestamptz,
    resolved_by text,
    note text,
    created_at timestamptz NOT NULL,
    updated_at timestamptz NOT NULL,
    PRIMARY KEY (issuer_id, id)
);
CREATE UNIQUE INDEX ON anomalies (issuer_id, agent_id, kind) WHERE status = 'open';
CREATE INDEX ON anomalies (issuer_id, status, id);
CREATE INDEX ON anomalies (issuer_id, agent_id, id);

CREATE TABLE revoked_tokens (
    issuer_id uuid NOT NULL,
    jti uuid NOT NULL,
    expires_at timestamptz NOT NULL,
    PRIMARY KEY (issuer_id, jti)
);
CREATE INDEX ON revoked_tokens (expires_at);

-- Hashes of single-use values that have been used.
CREATE TABLE spent (
    issuer_id uuid NOT NULL,
    hash bytea NOT NULL,
    expires_at timestamptz NOT NULL,
    PRIMARY KEY (issuer_id, hash)
);
CREATE INDEX ON spent (expires_at);

-- Agents acting for people.

ALTER TABLE agents
    ADD origin text NOT NULL DEFAULT 'managed',
    ADD require_consent boolean NOT NULL DEFAULT true,
    ADD require_dpop boolean NOT NULL DEFAULT false,
    ADD redirect_uris text[] NOT NULL DEFAULT '{}',
    ADD public_client boolean NOT NULL DEFAULT false,
    ADD client_url text;
CREATE UNIQUE INDEX agents_client_url_unique ON agents (issuer_id, client_url)
    WHERE client_url IS NOT NULL AND status <> 'deleted';
CREATE INDEX ON agents (issuer_id, origin, id);
CREATE INDEX ON agents (created_at) WHERE origin = 'self_registered';
CREATE INDEX ON agents (updated_at) WHERE status IN ('pending', 'rejected');

CREATE TABLE delegations (
    issuer_id uuid NOT NULL,
    id uuid NOT NULL,
    user_id uuid NOT NULL,
    agent_id uuid NOT NULL,
    parent_id uuid,
    basis text NOT NULL,
    scopes text[] NOT NULL,
    status text NOT NULL,
    -- Revoked, and the user has not approved the agent since.
    bars_agent boolean NOT NULL,
    expires_at timestamptz NOT NULL,
    created_at timestamptz NOT NULL,
    updated_at timestamptz NOT NULL,
    PRIMARY KEY (issuer_id, id),
    FOREIGN KEY (issuer_id, user_id) REFERENCES users ON DELETE CASCADE,
    FOREIGN KEY (issuer_id, agent_id) REFERENCES agents ON DELETE CASCADE
);
CREATE INDEX ON delegations (issuer_id, user_id, agent_id);
CREATE INDEX ON delegations (issuer_id, agent_id, id);
CREATE INDEX ON delegations (expires_at) WHERE NOT bars_agent;

-- What a person approved for one client: its code, and then its family of refresh tokens.
CREATE TABLE authorizations (
    issuer_id uuid NOT NULL,
    id uuid NOT NULL,
    user_id uuid NOT NULL,
    application_id uuid,
    delegation_id uuid,
    grant_type text NOT NULL,
    scopes text[] NOT NULL,
    resource text,
    sign_in jsonb NOT NULL,
    code jsonb,
    key_thumbprint text,
    refreshable boolean NOT NULL,
    generation bigint NOT NULL,
    rotated_at timestamptz NOT NULL,
    revoked boolean NOT NULL,
    expires_at timestamptz NOT NULL,
    PRIMARY KEY (issuer_id, id),
    CHECK ((application_id IS NULL) <> (delegation_id IS NULL)),
    FOREIGN KEY (issuer_id, user_id) REFERENCES users ON DELETE CASCADE,
    FOREIGN KEY (issuer_id, application_id) REFERENCES applications ON DELETE CASCADE,
    FOREIGN KEY (issuer_id, delegation_id) REFERENCES delegations ON DELETE CASCADE
);
CREATE INDEX ON authorizations (issuer_id, user_id, application_id);
CREATE INDEX ON authorizations (issuer_id, application_id) WHERE application_id IS NOT NULL;
CREATE INDEX ON authorizations (issuer_id, delegation_id) WHERE delegation_id IS NOT NULL;
CREATE INDEX ON authorizations (expires_at);

-- How people sign in, and the applications that they sign in to.

CREATE TABLE passkeys (
    issuer_id uuid NOT NULL,
    id uuid NOT NULL,
    user_id uuid NOT NULL,
    name text NOT NULL,
    credential_id bytea NOT NULL,
    -- As webauthn-rs writes it.
    credential jsonb NOT NULL,
    last_used_at timestamptz,
    created_at timestamptz NOT NULL,
    PRIMARY KEY (issuer_id, id),
    CONSTRAINT passkeys_credential_unique UNIQUE (issuer_id, credential_id),
    FOREIGN KEY (issuer_id, user_id) REFERENCES users ON DELETE CASCADE
);
CREATE INDEX ON passkeys (issuer_id, user_id);

-- Short-lived values that are found by the hash of a secret: sessions, enrolment links,
-- challenges and opaque tokens.
CREATE TABLE tickets (
    issuer_id uuid NOT NULL,
    hash bytea NOT NULL,
    kind text NOT NULL,
    user_id uuid,
    contents jsonb NOT NULL,
    expires_at timestamptz NOT NULL,
    PRIMARY KEY (issuer_id, hash),
    FOREIGN KEY (issuer_id, user_id) REFERENCES users ON DELETE CASCADE
);
CREATE INDEX ON tickets (issuer_id, user_id) WHERE user_id IS NOT NULL;
CREATE INDEX ON tickets (expires_at);

CREATE TABLE trusted_issuers (
    issuer_id uuid NOT NULL REFERENCES issuers,
    id uuid NOT NULL,
    issuer text NOT NULL,
    name text,
    audience text,
    email_domains text[] NOT NULL,
    jwks jsonb,
    jwks_uri text,
    client_id text,
    sealed_client_secret bytea,
    created_at timestamptz NOT NULL,
    updated_at timestamptz NOT NULL,
    PRIMARY KEY (issuer_id, id),
    CONSTRAINT trusted_issuers_unique UNIQUE (issuer_id, issuer)
);
CREATE TRIGGER renew_revision AFTER INSERT OR UPDATE OR DELETE ON trusted_issuers
    FOR EACH ROW EXECUTE FUNCTION renew_issuer_revision();

CREATE TABLE user_links (
    issuer_id uuid NOT NULL,
    id uuid NOT NULL,
    user_id uuid NOT NULL,
    trusted_issuer_id uuid NOT NULL,
    subject text NOT NULL,
    explicit boolean NOT NULL,
    created_at timestamptz NOT NULL,
    updated_at timestamptz NOT NULL,
    PRIMARY KEY (issuer_id, id),
    CONSTRAINT user_links_subject_unique UNIQUE (issuer_id, trusted_issuer_id, subject),
    CONSTRAINT user_links_user_unique UNIQUE (issuer_id, user_id, trusted_issuer_id),
    FOREIGN KEY (issuer_id, user_id) REFERENCES users ON DELETE CASCADE,
    FOREIGN KEY (issuer_id, trusted_issuer_id) REFERENCES trusted_issuers ON DELETE CASCADE
);

CREATE TABLE applications (
    issuer_id uuid NOT NULL REFERENCES issuers,
    id uuid NOT NULL,
    name text NOT NULL,
    description text,
    redirect_uris text[] NOT NULL,
    scopes text[] NOT NULL,
    public boolean NOT NULL,
    status text NOT NULL,
    secret_hash bytea,
    created_at timestamptz NOT NULL,
    updated_at timestamptz NOT NULL,
    PRIMARY KEY (issuer_id, id)
);

CREATE TABLE approvals (
    issuer_id uuid NOT NULL REFERENCES issuers,
    id uuid NOT NULL,
    question jsonb NOT NULL,
    -- Those of one pool share a cap on how many may be pending.
    pool text NOT NULL,
    -- The address that asked, if the caller proved nothing.
    stranger text,
    -- A repeated request with the same topic gets the same approval.
    topic text,
    user_code text NOT NULL,
    agent_id uuid,
    user_id uuid,
    for_administrators boolean NOT NULL,
    status text NOT NULL,
    decided_by text,
    authorization_id uuid,
    last_polled_at timestamptz,
    expires_at timestamptz NOT NULL,
    created_at timestamptz NOT NULL,
    updated_at timestamptz NOT NULL,
    PRIMARY KEY (issuer_id, id),
    CONSTRAINT approvals_user_code_unique UNIQUE (issuer_id, user_code),
    FOREIGN KEY (issuer_id, agent_id) REFERENCES agents ON DELETE CASCADE,
    FOREIGN KEY (issuer_id, user_id) REFERENCES users ON DELETE CASCADE
);
CREATE INDEX ON approvals (issuer_id, pool, expires_at) WHERE status = 'pending';
CREATE INDEX ON approvals (issuer_id, topic) WHERE status = 'pending';
CREATE INDEX ON approvals (issuer_id, id) WHERE status = 'pending' AND for_administrators;
CREATE INDEX ON approvals (issuer_id, agent_id) WHERE agent_id IS NOT NULL;
CREATE INDEX ON approvals (issuer_id, user_id) WHERE user_id IS NOT NULL;
CREATE INDEX ON approvals (expires_at);

ALTER TABLE resources ADD event_receiver_url text;
CREATE INDEX ON users (issuer_id) WHERE permissions <> '{}';

-- Accounts, issuers and what belongs directly to them.
--
-- Nodes cache issuers and agents, and check a row's `revision` before each use. Triggers renew it,
-- so no code path can forget to. It is random rather than a counter: after a restore or a
-- failover, a counter could reach an old value again with different contents.

CREATE TABLE keyring (
    only_row boolean PRIMARY KEY DEFAULT true CHECK (only_row),
    sealed_root_key bytea NOT NULL
);

CREATE TABLE accounts (
    id uuid PRIMARY KEY,
    name text NOT NULL,
    created_at timestamptz NOT NULL
);

CREATE FUNCTION renew_revision() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    NEW.revision := gen_random_uuid();
    RETURN NEW;
END $$;

-- A deleted issuer keeps its row, so that its slug is never used again.
CREATE TABLE issuers (
    id uuid PRIMARY KEY,
    account_id uuid NOT NULL REFERENCES accounts,
    slug text NOT NULL CONSTRAINT issuers_slug_unique UNIQUE,
    name text NOT NULL,
    description text,
    links jsonb,
    available_scopes text[] NOT NULL,
    settings jsonb NOT NULL,
    metadata jsonb NOT NULL,
    status text NOT NULL,
    status_at timestamptz NOT NULL,
    status_reason text,
    status_by text,
    created_at timestamptz NOT NULL,
    updated_at timestamptz NOT NULL,
    last_role_id bigint NOT NULL DEFAULT 0,
    purged boolean NOT NULL DEFAULT false,
    revision uuid NOT NULL DEFAULT gen_random_uuid()
);
CREATE INDEX ON issuers (account_id, id);
CREATE INDEX ON issuers (id) WHERE status = 'deleted' AND NOT purged;
CREATE TRIGGER renew_revision BEFORE UPDATE ON issuers
    FOR EACH ROW EXECUTE FUNCTION renew_revision();

CREATE FUNCTION renew_issuer_revision() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    UPDATE issuers SET revision = DEFAULT WHERE id = coalesce(NEW.issuer_id, OLD.issuer_id);
    RETURN NULL;
END $$;

CREATE TABLE signing_keys (
    issuer_id uuid NOT NULL REFERENCES issuers,
    id uuid NOT NULL,
    alg text NOT NULL,
    jwk jsonb NOT NULL,
    sealed_private_key bytea NOT NULL,
    created_at timestamptz NOT NULL,
    signs_from timestamptz NOT NULL,
    signs_until timestamptz,
    PRIMARY KEY (issuer_id, id)
);
CREATE UNIQUE INDEX ON signing_keys (issuer_id, alg) WHERE signs_until IS NULL;
CREATE INDEX ON signing_keys (signs_from) WHERE signs_until IS NULL;
CREATE INDEX ON signing_keys (signs_until) WHERE signs_until IS NOT NULL;
CREATE TRIGGER renew_revision AFTER INSERT OR UPDATE OR DELETE ON signing_keys
    FOR EACH ROW EXECUTE FUNCTION renew_issuer_revision();

CREATE TABLE roles (
    issuer_id uuid NOT NULL REFERENCES issuers,
    id bigint NOT NULL,
    name text NOT NULL,
    description text,
    scopes text[] NOT NULL,
    created_at timestamptz NOT NULL,
    updated_at timestamptz NOT NULL,
    PRIMARY KEY (issuer_id, id),
    CONSTRAINT roles_name_unique UNIQUE (issuer_id, name)
);
CREATE TRIGGER renew_revision AFTER INSERT OR UPDATE OR DELETE ON roles
    FOR EACH ROW EXECUTE FUNCTION renew_issuer_revision();

CREATE TABLE resources (
    issuer_id uuid NOT NULL REFERENCES issuers,
    id uuid NOT NULL,
    identifier text NOT NULL,
    name text NOT NULL,
    description text,
    scopes text[] NOT NULL,
    status text NOT NULL,
    closed_to_roles bigint[] NOT NULL,
    secret_hash bytea NOT NULL,
    created_at timestamptz NOT NULL,
    updated_at timestamptz NOT NULL,
    PRIMARY KEY (issuer_id, id),
    CONSTRAINT resources_identifier_unique UNIQUE (issuer_id, identifier)
);
CREATE TRIGGER renew_revision AFTER INSERT OR UPDATE OR DELETE ON resources
    FOR EACH ROW EXECUTE FUNCTION renew_issuer_revision();

CREATE TABLE api_keys (
    id uuid PRIMARY KEY,
    account_id uuid NOT NULL REFERENCES accounts,
    issuer_id uuid REFERENCES issuers,
    name text NOT NULL,
    description text,
    tags text[] NOT NULL,
    scopes text[] NOT NULL,
    ip_allowlist text[] NOT NULL,
    expires_at timestamptz,
    metadata jsonb NOT NULL,
    secret_hash bytea NOT NULL,
    secret_hint text NOT NULL,
    last_rotated_at timestamptz,
    status text NOT NULL,
    status_at timestamptz NOT NULL,
    status_reason text,
    status_by text,
    created_at timestamptz NOT NULL,
    updated_at timestamptz NOT NULL
);
CREATE INDEX ON api_keys (account_id, id);
CREATE INDEX ON api_keys (issuer_id, id);

CREATE TABLE idempotency_keys (
    account_id uuid NOT NULL,
    key text NOT NULL,
    -- Tells this attempt at the request from an earlier one that was given up for dead.
    attempt uuid NOT NULL,
    request_hash bytea NOT NULL,
    permissions text[] NOT NULL,
    confined_to uuid,
    -- Set in the transaction of the change itself.
    applied boolean NOT NULL DEFAULT false,
    sealed_reply bytea,
    expires_at timestamptz NOT NULL,
    PRIMARY KEY (account_id, key)
);
CREATE INDEX ON idempotency_keys (expires_at);

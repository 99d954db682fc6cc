-- Users, agents and organizations.

CREATE TABLE emoji_ids (
    issuer_id uuid NOT NULL REFERENCES issuers,
    emoji_id text NOT NULL,
    PRIMARY KEY (issuer_id, emoji_id)
);

CREATE TABLE users (
    issuer_id uuid NOT NULL REFERENCES issuers,
    id uuid NOT NULL,
    username_type text NOT NULL,
    username text NOT NULL,
    folded_username text NOT NULL,
    profile jsonb NOT NULL,
    scopes text[] NOT NULL,
    permissions text[] NOT NULL,
    emoji_id text,
    custom_fields jsonb NOT NULL,
    metadata jsonb NOT NULL,
    status text NOT NULL,
    status_at timestamptz NOT NULL,
    status_reason text,
    status_by text,
    created_at timestamptz NOT NULL,
    updated_at timestamptz NOT NULL,
    PRIMARY KEY (issuer_id, id),
    CONSTRAINT users_username_unique UNIQUE (issuer_id, folded_username)
);

-- A deleted agent keeps its row, so that its tokens and events still have a name.
CREATE TABLE agents (
    issuer_id uuid NOT NULL REFERENCES issuers,
    id uuid NOT NULL,
    name text NOT NULL,
    description text,
    model text,
    provider text,
    version text,
    scopes text[] NOT NULL,
    role_id bigint,
    grant_types text[] NOT NULL,
    address text,
    folded_address text,
    token_lifetime bigint,
    owner_id uuid,
    expires_at timestamptz,
    emoji_id text,
    metadata jsonb NOT NULL,
    enabled boolean NOT NULL,
    max_token_ttl_seconds bigint NOT NULL,
    scope_ceiling text[] NOT NULL,
    allowed_audiences text[] NOT NULL,
    min_trust_score double precision,
    requests_per_minute bigint,
    status text NOT NULL,
    status_at timestamptz NOT NULL,
    status_reason text,
    status_by text,
    sponsor text NOT NULL,
    reviewed_at timestamptz,
    token_epoch bigint NOT NULL,
    created_at timestamptz NOT NULL,
    updated_at timestamptz NOT NULL,
    revision uuid NOT NULL DEFAULT gen_random_uuid(),
    PRIMARY KEY (issuer_id, id),
    CONSTRAINT agents_role_exists FOREIGN KEY (issuer_id, role_id) REFERENCES roles,
    CONSTRAINT agents_owner_exists FOREIGN KEY (issuer_id, owner_id) REFERENCES users
);
CREATE UNIQUE INDEX agents_address_unique ON agents (issuer_id, folded_address)
    WHERE folded_address IS NOT NULL AND status IN ('active', 'suspended', 'blocked');
CREATE INDEX ON agents (issuer_id, status, id);
CREATE INDEX ON agents (issuer_id, owner_id, id);
CREATE INDEX ON agents (issuer_id, role_id) WHERE role_id IS NOT NULL;
CREATE TRIGGER renew_revision BEFORE UPDATE ON agents
    FOR EACH ROW EXECUTE FUNCTION renew_revision();

CREATE FUNCTION renew_agent_revision() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    UPDATE agents SET revision = DEFAULT
    WHERE issuer_id = coalesce(NEW.issuer_id, OLD.issuer_id)
      AND id = coalesce(NEW.agent_id, OLD.agent_id);
    RETURN NULL;
END $$;

CREATE TABLE verifiers (
    issuer_id uuid NOT NULL,
    id uuid NOT NULL,
    agent_id uuid NOT NULL,
    name text,
    description text,
    expires_at timestamptz,
    credential jsonb NOT NULL,
    -- A public key or wallet address, in the form by which its agent is found.
    lookup text,
    created_at timestamptz NOT NULL,
    PRIMARY KEY (issuer_id, id),
    FOREIGN KEY (issuer_id, agent_id) REFERENCES agents ON DELETE CASCADE
);
CREATE INDEX ON verifiers (issuer_id, agent_id);
CREATE UNIQUE INDEX verifiers_lookup_unique ON verifiers (issuer_id, lookup) WHERE lookup IS NOT NULL;
CREATE TRIGGER renew_revision AFTER INSERT OR UPDATE OR DELETE ON verifiers
    FOR EACH ROW EXECUTE FUNCTION renew_agent_revision();

CREATE TABLE organizations (
    issuer_id uuid NOT NULL REFERENCES issuers,
    id uuid NOT NULL,
    name text NOT NULL,
    description text,
    logo_url text,
    org_type text NOT NULL,
    max_members bigint,
    default_member_scopes text[] NOT NULL,
    scopes text[] NOT NULL,
    custom_fields jsonb NOT NULL,
    metadata jsonb NOT NULL,
    status text NOT NULL,
    status_at timestamptz NOT NULL,
    status_reason text,
    status_by text,
    created_at timestamptz NOT NULL,
    updated_at timestamptz NOT NULL,
    PRIMARY KEY (issuer_id, id)
);

CREATE TABLE groups (
    issuer_id uuid NOT NULL,
    id uuid NOT NULL,
    org_id uuid NOT NULL,
    name text NOT NULL,
    description text,
    scopes text[] NOT NULL,
    metadata jsonb NOT NULL,
    created_at timestamptz NOT NULL,
    updated_at timestamptz NOT NULL,
    PRIMARY KEY (issuer_id, id),
    CONSTRAINT groups_name_unique UNIQUE (issuer_id, org_id, name),
    FOREIGN KEY (issuer_id, org_id) REFERENCES organizations ON DELETE CASCADE
);

CREATE TABLE memberships (
    issuer_id uuid NOT NULL,
    id uuid NOT NULL,
    org_id uuid NOT NULL,
    -- `usr_…` or `agt_…`
    member_id text NOT NULL,
    status text NOT NULL,
    scopes text[] NOT NULL,
    groups uuid[] NOT NULL,
    user_title text,
    metadata jsonb NOT NULL,
    created_at timestamptz NOT NULL,
    updated_at timestamptz NOT NULL,
    PRIMARY KEY (issuer_id, id),
    CONSTRAINT memberships_member_unique UNIQUE (issuer_id, member_id, org_id),
    FOREIGN KEY (issuer_id, org_id) REFERENCES organizations ON DELETE CASCADE
);
CREATE INDEX ON memberships (issuer_id, org_id, id);

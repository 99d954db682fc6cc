-- Agent Auth: capabilities, hosts, and what their agents have beyond any other agent.

CREATE TABLE capabilities (
    issuer_id uuid NOT NULL REFERENCES issuers,
    id uuid NOT NULL,
    name text NOT NULL,
    description text,
    input jsonb,
    output jsonb,
    upstream_url text,
    location text,
    public boolean NOT NULL,
    created_at timestamptz NOT NULL,
    updated_at timestamptz NOT NULL,
    PRIMARY KEY (issuer_id, id),
    CONSTRAINT capabilities_name_unique UNIQUE (issuer_id, name)
);
CREATE TRIGGER renew_revision AFTER INSERT OR UPDATE OR DELETE ON capabilities
    FOR EACH ROW EXECUTE FUNCTION renew_issuer_revision();

CREATE TABLE hosts (
    issuer_id uuid NOT NULL REFERENCES issuers,
    id uuid NOT NULL,
    name text NOT NULL,
    default_capabilities text[] NOT NULL,
    user_id uuid,
    public_key jsonb,
    jwks_url text,
    thumbprint text,
    status text NOT NULL,
    status_at timestamptz NOT NULL,
    status_reason text,
    status_by text,
    created_at timestamptz NOT NULL,
    updated_at timestamptz NOT NULL,
    PRIMARY KEY (issuer_id, id),
    CONSTRAINT hosts_key_unique UNIQUE (issuer_id, thumbprint),
    CONSTRAINT hosts_url_unique UNIQUE (issuer_id, jwks_url),
    CONSTRAINT hosts_user_exists FOREIGN KEY (issuer_id, user_id) REFERENCES users
);
CREATE INDEX ON hosts (issuer_id, user_id, id) WHERE user_id IS NOT NULL;
CREATE INDEX ON hosts (issuer_id, status, id);
CREATE INDEX ON hosts (updated_at) WHERE status IN ('pending', 'pending_enrollment');

-- The clocks are stored as deadlines, so that no change of settings can undo an expiry.
CREATE TABLE tenures (
    issuer_id uuid NOT NULL,
    -- The agent's.
    id uuid NOT NULL,
    host_id uuid NOT NULL,
    mode text NOT NULL,
    user_id uuid,
    grants jsonb NOT NULL,
    created_at timestamptz NOT NULL,
    activated_at timestamptz,
    last_used_at timestamptz,
    idle_until timestamptz NOT NULL,
    active_until timestamptz NOT NULL,
    ends_at timestamptz NOT NULL,
    PRIMARY KEY (issuer_id, id),
    FOREIGN KEY (issuer_id, id) REFERENCES agents ON DELETE CASCADE,
    FOREIGN KEY (issuer_id, host_id) REFERENCES hosts
) WITH (fillfactor = 70);
CREATE INDEX ON tenures (issuer_id, host_id, id);
CREATE INDEX ON tenures (issuer_id, host_id, ends_at);
CREATE INDEX ON tenures (ends_at);
CREATE INDEX ON agents (status_at)
    WHERE origin = 'agent_auth' AND status IN ('revoked', 'claimed', 'deleted');
CREATE INDEX ON agents (issuer_id, id) WHERE origin IN ('managed', 'aid');

-- A cached agent includes its tenure, its host and its user, so a change to any renews it. A
-- request that only moves `idle_until` on does not: the cached value is a lower bound.
CREATE FUNCTION renew_tenured_agent() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    UPDATE agents SET revision = DEFAULT WHERE issuer_id = NEW.issuer_id AND id = NEW.id;
    RETURN NULL;
END $$;
CREATE TRIGGER renew_revision AFTER UPDATE OF user_id, grants, active_until, ends_at ON tenures
    FOR EACH ROW EXECUTE FUNCTION renew_tenured_agent();

CREATE FUNCTION renew_agents_of(issuer uuid, host uuid) RETURNS void LANGUAGE sql AS $$
    UPDATE agents SET revision = DEFAULT
    WHERE issuer_id = issuer AND status IN ('active', 'suspended', 'blocked')
      AND id = ANY (ARRAY(SELECT id FROM tenures WHERE issuer_id = issuer AND host_id = host));
$$;

CREATE FUNCTION renew_hosted_agents() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    PERFORM renew_agents_of(NEW.issuer_id, NEW.id);
    RETURN NULL;
END $$;
CREATE TRIGGER renew_revision AFTER UPDATE ON hosts FOR EACH ROW
    WHEN ((OLD.status, OLD.thumbprint) IS DISTINCT FROM (NEW.status, NEW.thumbprint))
    EXECUTE FUNCTION renew_hosted_agents();

CREATE FUNCTION renew_users_agents() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    -- Waits for registrations that are under way, so that the next statement sees their agents.
    PERFORM FROM hosts WHERE issuer_id = NEW.issuer_id AND user_id = NEW.id
    ORDER BY id FOR NO KEY UPDATE;
    PERFORM renew_agents_of(issuer_id, id) FROM hosts
    WHERE issuer_id = NEW.issuer_id AND user_id = NEW.id;
    RETURN NULL;
END $$;
CREATE TRIGGER renew_revision AFTER UPDATE ON users FOR EACH ROW
    WHEN (OLD.status <> NEW.status) EXECUTE FUNCTION renew_users_agents();

-- A shortened clock holds for the agents that exist. A lengthened one starts with their next
-- request, activation or registration.
CREATE FUNCTION shorten_clocks() RETURNS trigger LANGUAGE plpgsql AS $$
DECLARE
    clocks jsonb := NEW.settings -> 'agent_auth';
    idle interval := make_interval(secs => (clocks ->> 'session_ttl')::bigint);
    active interval := make_interval(secs => (clocks ->> 'max_lifetime')::bigint);
    whole interval := make_interval(secs => (clocks ->> 'absolute_lifetime')::bigint);
BEGIN
    UPDATE tenures
    SET idle_until = least(idle_until, greatest(last_used_at, activated_at) + idle),
        active_until = least(active_until, activated_at + active),
        ends_at = least(ends_at, created_at + whole)
    WHERE issuer_id = NEW.id
      AND (idle_until > greatest(last_used_at, activated_at) + idle + interval '1 second'
           OR active_until > activated_at + active OR ends_at > created_at + whole);
    RETURN NULL;
END $$;
CREATE TRIGGER shorten_clocks AFTER UPDATE ON issuers FOR EACH ROW
    WHEN (OLD.settings -> 'agent_auth' IS DISTINCT FROM NEW.settings -> 'agent_auth')
    EXECUTE FUNCTION shorten_clocks();

ALTER TABLE trusted_issuers
    ADD COLUMN create_users boolean NOT NULL DEFAULT false,
    ADD COLUMN group_roles jsonb NOT NULL DEFAULT '{}';

-- A user's row lists their SCIM groups. So a token check reads no other table, and a change of one
-- member writes one row.
ALTER TABLE users
    ADD COLUMN managed_by_provider boolean NOT NULL DEFAULT false,
    ADD COLUMN external_id text,
    ADD COLUMN scim_attributes jsonb NOT NULL DEFAULT '{}',
    ADD COLUMN folded_email text,
    ADD COLUMN claimed_email text,
    ADD COLUMN known_emails text[] NOT NULL DEFAULT '{}',
    ADD COLUMN suspended_by_sync_at timestamptz,
    ADD COLUMN scim_group_ids uuid[] NOT NULL DEFAULT '{}',
    ADD COLUMN left_group_at timestamptz,
    ADD COLUMN claimed_groups jsonb NOT NULL DEFAULT '[]',
    ADD COLUMN tokens_revoked_at timestamptz;
CREATE INDEX ON users (issuer_id, external_id) WHERE external_id IS NOT NULL;
CREATE INDEX ON users (issuer_id, folded_email) WHERE folded_email IS NOT NULL;
CREATE INDEX ON users USING gin (known_emails) WHERE known_emails <> '{}';
CREATE INDEX ON users USING gin (scim_group_ids) WITH (fastupdate = off) WHERE scim_group_ids <> '{}';

CREATE TABLE scim_groups (
    issuer_id uuid NOT NULL REFERENCES issuers,
    id uuid NOT NULL,
    name text NOT NULL,
    folded_name text NOT NULL,
    external_id text,
    created_at timestamptz NOT NULL,
    updated_at timestamptz NOT NULL,
    PRIMARY KEY (issuer_id, id),
    CONSTRAINT scim_groups_name_unique UNIQUE (issuer_id, folded_name)
);
CREATE INDEX ON scim_groups (issuer_id, external_id) WHERE external_id IS NOT NULL;
-- A cached issuer knows which groups its `group_roles` name.
CREATE TRIGGER renew_revision AFTER INSERT OR DELETE ON scim_groups
    FOR EACH ROW EXECUTE FUNCTION renew_issuer_revision();
CREATE TRIGGER renew_revision_on_rename AFTER UPDATE ON scim_groups FOR EACH ROW
    WHEN ((OLD.name, OLD.external_id) IS DISTINCT FROM (NEW.name, NEW.external_id))
    EXECUTE FUNCTION renew_issuer_revision();

-- The folded username of a user whom a file declares, and whom a sync has deleted.
ALTER TABLE applied_records ADD COLUMN leaver text;
CREATE INDEX ON applied_records (issuer_id, leaver) WHERE leaver IS NOT NULL;

-- An issuer's last SCIM request.
CREATE TABLE scim_syncs (
    issuer_id uuid PRIMARY KEY REFERENCES issuers,
    at timestamptz NOT NULL,
    key_name text NOT NULL
);

-- Triggers copy an owner's status to their agents, which also renews the agents' revisions.
ALTER TABLE agents
    ADD COLUMN owner_status text NOT NULL DEFAULT 'active',
    ADD COLUMN suspended_with_owner boolean NOT NULL DEFAULT false;
CREATE INDEX ON agents (issuer_id, id) WHERE owner_status <> 'active';
UPDATE agents SET owner_status = 'stopped' FROM users
WHERE (users.issuer_id, users.id) = (agents.issuer_id, agents.owner_id) AND users.status <> 'active';

CREATE FUNCTION read_owner_status() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    IF NEW.owner_id IS NULL THEN
        NEW.owner_status := CASE NEW.owner_status WHEN 'deleted' THEN 'deleted' ELSE 'active' END;
        RETURN NEW;
    END IF;
    -- Waits for a suspension that is under way, or makes it wait. An Agent Auth registration does
    -- that by its lock on the host, and would deadlock here.
    IF TG_OP = 'UPDATE' OR NEW.origin <> 'agent_auth' THEN
        PERFORM FROM users WHERE issuer_id = NEW.issuer_id AND id = NEW.owner_id FOR SHARE;
    END IF;
    NEW.owner_status := coalesce((SELECT 'stopped' FROM users
        WHERE issuer_id = NEW.issuer_id AND id = NEW.owner_id AND status <> 'active'), 'active');
    RETURN NEW;
END $$;
CREATE TRIGGER read_first_owner_status BEFORE INSERT ON agents FOR EACH ROW
    WHEN (NEW.owner_id IS NOT NULL) EXECUTE FUNCTION read_owner_status();
CREATE TRIGGER read_new_owner_status BEFORE UPDATE ON agents FOR EACH ROW
    WHEN (OLD.owner_id IS DISTINCT FROM NEW.owner_id) EXECUTE FUNCTION read_owner_status();

CREATE FUNCTION write_owner_status() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    UPDATE agents SET owner_status = CASE NEW.status WHEN 'active' THEN 'active' ELSE 'stopped' END
    WHERE issuer_id = NEW.issuer_id AND owner_id = NEW.id;
    RETURN NULL;
END $$;
-- Triggers run in the order of their names, and this one must follow `renew_revision`.
CREATE TRIGGER write_owner_status AFTER UPDATE ON users FOR EACH ROW
    WHEN ((OLD.status = 'active') <> (NEW.status = 'active')) EXECUTE FUNCTION write_owner_status();

CREATE FUNCTION forget_suspension_with_owner() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    NEW.suspended_with_owner := false;
    RETURN NEW;
END $$;
CREATE TRIGGER forget_suspension_with_owner BEFORE UPDATE ON agents FOR EACH ROW
    WHEN (NEW.suspended_with_owner AND NEW.status <> 'suspended')
    EXECUTE FUNCTION forget_suspension_with_owner();

-- The earlier agents of a chain, for each exchange of a token that passed through them.
CREATE TABLE event_actors (
    event_id uuid NOT NULL,
    agent_id uuid NOT NULL,
    at timestamptz NOT NULL,
    PRIMARY KEY (event_id, agent_id)
);
INSERT INTO event_actors
SELECT DISTINCT id, right(actor_id, 32)::uuid, at
FROM (SELECT id, agent_id, at, data FROM events
      WHERE account_id = ANY (ARRAY(SELECT id FROM accounts)) AND type = 'oauth.token.exchange'
        AND data::text LIKE '%"chained":true%') AS exchanges,
     json_array_elements_text(data -> 'actors') AS actor_id
WHERE right(actor_id, 32)::uuid <> agent_id;
CREATE INDEX ON event_actors (agent_id, at, event_id);
ALTER TABLE event_actors ADD FOREIGN KEY (event_id) REFERENCES events ON DELETE CASCADE;

-- A trigger, so that it also covers the events of an older release's nodes.
CREATE FUNCTION add_event_actors() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO event_actors
    SELECT DISTINCT NEW.id, right(actor_id, 32)::uuid, NEW.at
    FROM json_array_elements_text(NEW.data -> 'actors') AS actor_id
    WHERE right(actor_id, 32)::uuid <> NEW.agent_id;
    RETURN NULL;
END $$;
CREATE TRIGGER add_event_actors AFTER INSERT ON events FOR EACH ROW
    WHEN (NEW.type = 'oauth.token.exchange' AND NEW.data::text LIKE '%"chained":true%')
    EXECUTE FUNCTION add_event_actors();

-- Finds an agent by its name, and sorts the list.
CREATE INDEX ON agents (issuer_id, lower(name), id);

-- One change to many agents.
CREATE TABLE agent_actions (
    issuer_id uuid NOT NULL REFERENCES issuers,
    id uuid NOT NULL,
    action text NOT NULL,
    filter jsonb,
    reason text,
    owner_id uuid,
    count bigint NOT NULL,
    skipped bigint NOT NULL,
    created_by text NOT NULL,
    undone_at timestamptz,
    created_at timestamptz NOT NULL,
    updated_at timestamptz NOT NULL,
    PRIMARY KEY (issuer_id, id)
);
CREATE INDEX ON agent_actions (created_at);

-- The action whose undoing would reactivate the agent. Any later change of its status, or use of its
-- kill switch, clears this.
ALTER TABLE agents ADD COLUMN suspended_by_action uuid;
CREATE INDEX ON agents (issuer_id, suspended_by_action) WHERE suspended_by_action IS NOT NULL;

CREATE FUNCTION forget_suspending_action() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    NEW.suspended_by_action = NULL;
    RETURN NEW;
END $$;
CREATE TRIGGER forget_suspending_action BEFORE UPDATE ON agents FOR EACH ROW
    WHEN (OLD.suspended_by_action IS NOT NULL AND (
        (OLD.enabled AND NOT NEW.enabled)
        OR OLD.status <> NEW.status
        OR OLD.status_reason IS DISTINCT FROM NEW.status_reason
        OR OLD.status_by IS DISTINCT FROM NEW.status_by))
    EXECUTE FUNCTION forget_suspending_action();

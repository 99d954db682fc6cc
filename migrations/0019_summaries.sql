-- An agent's hourly counts before `through`, packed so that loading the agent reads one row instead of
-- hundreds. It is derived from `activity`, and may be deleted at any time.
CREATE TABLE activity_summaries (
    issuer_id uuid NOT NULL,
    agent_id uuid NOT NULL,
    through timestamptz NOT NULL,
    hours bytea NOT NULL,
    PRIMARY KEY (issuer_id, agent_id)
) WITH (fillfactor = 85);

-- The last agent whose earlier activity has been summarized. The row is deleted when all have been.
-- Nodes do that after the migration, whose locks would keep older nodes from answering meanwhile.
CREATE TABLE summary_backlog (issuer_id uuid NOT NULL, agent_id uuid NOT NULL);
INSERT INTO summary_backlog
SELECT '00000000-0000-0000-0000-000000000000', '00000000-0000-0000-0000-000000000000'
WHERE EXISTS (SELECT FROM activity);

-- A time at which the agent is known to have been used. A job moves it on every few weeks, which unlike
-- the last use itself is seldom enough to index.
ALTER TABLE agents ADD COLUMN known_use_at timestamptz;

-- Searching by name and listing dormant agents walk this in a list's order, and read only matching rows.
-- The longest name and address together just fit into an entry.
CREATE INDEX agents_for_search ON agents (issuer_id, id, coalesce(known_use_at, created_at))
    INCLUDE (status, name, address);

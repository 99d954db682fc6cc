-- What agents asked for and did. Nodes add a partition for each UTC day, named `access_log_YYYYMMDD`,
-- and drop it when it is too old for every issuer.
CREATE TABLE access_log (
    at timestamptz NOT NULL,
    last_at timestamptz NOT NULL,
    id bigint NOT NULL,
    count bigint NOT NULL,
    -- A hash of the issuer and the resource's canonical form, or 0. A URL is too long to index.
    resource_key bigint NOT NULL,
    issuer_id uuid NOT NULL,
    -- An entry is stored under its agent, or its issuer if it has none, and copied under each earlier
    -- agent of its chain. So one index gives all of an agent's entries in order.
    listed_under uuid NOT NULL,
    is_copy boolean NOT NULL,
    agent_id uuid,
    user_id uuid,
    actors uuid[],
    action text NOT NULL,
    grant_type text,
    resource text,
    scope text,
    outcome text NOT NULL,
    cause text,
    address text
) PARTITION BY RANGE (at);

-- A list reads each outcome apart and merges them. The columns after `id` let a second filter be
-- checked without reading the row.
CREATE UNIQUE INDEX access_log_by_agent ON access_log (listed_under, outcome, at, id, resource_key);
CREATE INDEX access_log_by_user ON access_log (user_id, outcome, at, id, resource_key, listed_under)
    WHERE user_id IS NOT NULL;
CREATE INDEX access_log_by_resource ON access_log (resource_key, outcome, at, id)
    WHERE resource IS NOT NULL AND NOT is_copy;
CREATE INDEX access_log_by_time ON access_log (issuer_id, outcome, at, id) WHERE NOT is_copy;

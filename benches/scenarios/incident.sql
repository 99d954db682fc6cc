-- Gives the issuer :agents copies of its one agent, and :entries access log entries over a week.
--
-- Agent 1 makes a fifth of the requests, always to API 0 and for nobody. Person 1 is behind a tenth,
-- always at API 1. So some pairs of common values never meet: the worst case for two filters.
-- Another fifth of the requests are for one of 2,000 people, half of them through a second agent.

SET synchronous_commit = off;
SET maintenance_work_mem = '512MB';
SET TIME ZONE 'UTC';
SELECT id AS issuer FROM issuers WHERE slug = 'incident' \gset

CREATE FUNCTION pg_temp.id(n bigint) RETURNS uuid IMMUTABLE LANGUAGE sql
    AS $$ SELECT lpad(to_hex(n), 32, '0')::uuid $$;

CREATE TEMP TABLE copies AS
SELECT agents.*, n FROM agents, generate_series(1, :agents - 1) AS n WHERE issuer_id = :'issuer';
UPDATE copies SET id = pg_temp.id(n), name = 'worker-' || n, emoji_id = NULL;
ALTER TABLE copies DROP n;
INSERT INTO agents TABLE copies;

SELECT format('CREATE TABLE access_log_%s PARTITION OF access_log FOR VALUES FROM (%L) TO (%L)',
              to_char(day, 'YYYYMMDD'), day, day + interval '1 day')
FROM generate_series(current_date - 7, current_date, interval '1 day') AS day \gexec

INSERT INTO access_log (at, last_at, id, count, resource_key, issuer_id, listed_under, is_copy, agent_id,
                        user_id, actors, action, grant_type, resource, scope, outcome, cause, address)
SELECT at, at, n, 1, ('x' || encode(substr(sha256(uuid_send(:'issuer') || resource::bytea), 1, 8), 'hex'))::bit(64)::bigint,
       :'issuer', listed_under, listed_under <> agent, agent, person, actors, 'token',
       CASE WHEN person IS NULL THEN 'client_credentials' ELSE 'urn:ietf:params:oauth:grant-type:token-exchange' END,
       resource, 'tickets:read tickets:write',
       CASE WHEN n % 53 = 0 THEN 'refused' ELSE 'allowed' END,
       CASE WHEN n % 53 = 0 THEN 'the agent is suspended' END, '10.20.30.40'
FROM (SELECT *, CASE WHEN n % 10 = 4 THEN ARRAY[pg_temp.id(1 + :agents + n % 7), agent]
                     WHEN person IS NOT NULL THEN ARRAY[agent] END AS actors
      FROM (SELECT n, date_trunc('milliseconds', now() - (:entries - n) * interval '167 hours' / :entries) AS at,
                   pg_temp.id(CASE WHEN n % 10 < 2 THEN 1 ELSE 2 + (random() * (:agents - 3))::int END) AS agent,
                   CASE WHEN n % 10 = 2 THEN pg_temp.id(1)
                        WHEN n % 10 IN (3, 4) THEN pg_temp.id(2 + (random() ^ 3 * 1998)::int) END AS person,
                   'https://api-' || CASE WHEN n % 10 < 2 THEN 0 WHEN n % 10 = 2 THEN 1
                                          ELSE 2 + (random() ^ 6 * 997)::int END || '.example/' AS resource
            FROM (SELECT generate_series(1, :entries) AS n) AS numbers) AS drawn OFFSET 0) AS requests,
     unnest(coalesce(actors, ARRAY[agent])) AS listed_under;

VACUUM ANALYZE;
CHECKPOINT;

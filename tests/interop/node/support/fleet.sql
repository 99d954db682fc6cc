-- Copies the agent `worker` 9,998 times, and its access log entries into the day that ended five
-- minutes ago. Every copy asks each API every two hours.

CREATE TEMP TABLE copies AS SELECT agents.*, n FROM agents, generate_series(1, 9998) AS n WHERE name = 'worker';
UPDATE copies SET id = lpad(to_hex(n), 32, '0')::uuid, name = 'worker-' || lpad(n::text, 4, '0'), emoji_id = NULL,
                  model = CASE WHEN n % 340 = 0 THEN 'm1' ELSE model END;
ALTER TABLE copies DROP n;
INSERT INTO agents TABLE copies;

DO $$
DECLARE
    day date;
BEGIN
    FOR back IN 1..2 LOOP
        day = (now() AT TIME ZONE 'UTC')::date - back;
        EXECUTE format('CREATE TABLE IF NOT EXISTS access_log_%s PARTITION OF access_log FOR VALUES FROM (%L) TO (%L)',
                       to_char(day, 'YYYYMMDD'), day || ' 00:00Z', day + 1 || ' 00:00Z');
    END LOOP;
END $$;

UPDATE access_log SET at = at - interval '10 minutes', last_at = last_at - interval '10 minutes';
INSERT INTO access_log (at, last_at, id, count, resource_key, issuer_id, listed_under, is_copy, agent_id,
                        action, grant_type, resource, scope, outcome, address)
SELECT moment, moment, log.id, 1, resource_key, log.issuer_id, copies.id, false, copies.id,
       action, grant_type, resource, scope, outcome, log.address
FROM access_log AS log, copies, generate_series(0, 11) AS round,
     date_trunc('milliseconds', now() - interval '5 minutes' - (round + random()) * interval '2 hours') AS moment;
ANALYZE;

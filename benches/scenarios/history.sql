-- Gives the agents numbered from :first on a month of twelve tokens an hour, as a running fleet stores
-- it: a summary, which each agent renews at its own minute, and rows for the hours after it. The rows
-- that a summary covers are left out, since a million agents have 720 million and no token reads them.

SET synchronous_commit = off;
CREATE TEMP TABLE fleet AS
SELECT issuer_id, id, n, through, (extract(epoch FROM through) / 3600)::int - 718 AS first_hour
FROM agents,
     LATERAL (SELECT ('x' || right(id::text, 8))::bit(32)::int AS n) AS number,
     LATERAL (SELECT date_trunc('hour', now() - (3600 + n % 3600) * interval '1 second', 'UTC') AS through) AS turn
WHERE id BETWEEN lpad(to_hex(:first), 32, '0')::uuid AND '00000000-0000-0000-0000-ffffffffffff'
ORDER BY issuer_id, id;

-- The format is that of `pack` in src/domain/fleet/history.rs.
INSERT INTO activity_summaries
SELECT issuer_id, id, through,
       decode('19' || to_hex(first_hour % 128 + 128) || to_hex(first_hour / 128 % 128 + 128)
              || to_hex(first_hour / 16384) || '0000' || repeat('18', 717), 'hex')
FROM fleet;

INSERT INTO activity
SELECT issuer_id, id, hour, 'client_credentials', '', 'issued', 12
FROM fleet, generate_series(through, now() - interval '1 hour', '1 hour') AS hour;

-- An agent's verifier has its number plus a billion.
INSERT INTO usage
SELECT issuer_id, lpad(to_hex(n + shift), 32, '0')::uuid, 8640, now() - interval '5 minutes', NULL, 1
FROM fleet, unnest(ARRAY[0, 1000000000]) AS shift ORDER BY 1, 2;

VACUUM ANALYZE;
CHECKPOINT;

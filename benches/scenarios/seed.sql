-- Fills the issuer :'slug' with :agents agents, and the account with :issuers more issuers of 90.
--
-- Rows are copies of the issuer's one agent, verifier, user and event, so they hold whatever the
-- schema wants. Only the oldest agents match the rare filters: the worst case for a list that
-- starts with the newest. Agent N's id is N, and every agent has the first one's secret.

SET session_replication_role = replica;
SET synchronous_commit = off;
SELECT id AS issuer FROM issuers WHERE slug = :'slug' \gset
SELECT id AS owner FROM users WHERE issuer_id = :'issuer' \gset
SELECT id AS role FROM roles WHERE issuer_id = :'issuer' \gset

CREATE FUNCTION pg_temp.id(n bigint) RETURNS uuid IMMUTABLE LANGUAGE sql
    AS $$ SELECT lpad(to_hex(n), 32, '0')::uuid $$;

-- Inserts a copy of the table's row in the issuer for each row of `source`, whose columns win.
CREATE PROCEDURE pg_temp.copy(target text, original text, source text) LANGUAGE plpgsql AS $$
DECLARE
    names text;
    picks text;
BEGIN
    EXECUTE format('CREATE TEMP VIEW source AS %s', source);
    SELECT string_agg(quote_ident(t.attname), ', '),
           string_agg(format('%s.%I', CASE WHEN s.attname IS NULL THEN 'o' ELSE 's' END, t.attname), ', ')
    INTO names, picks
    FROM pg_attribute t
    LEFT JOIN pg_attribute s ON s.attrelid = 'source'::regclass AND s.attname = t.attname
    WHERE t.attrelid = target::regclass AND t.attnum > 0 AND NOT t.attisdropped AND t.attgenerated = '';
    EXECUTE format('INSERT INTO %1$I (%2$s) SELECT %3$s FROM (SELECT * FROM %1$I WHERE %4$s LIMIT 1) o, source s',
                   target, names, picks, original);
    DROP VIEW source;
END $$;

CREATE TEMP TABLE numbers AS
SELECT n, n <= :agents AS is_main,
       CASE WHEN n <= :agents THEN :'issuer' ELSE pg_temp.id((n - :agents - 1) / 90 + 1) END AS issuer_id,
       -- Ten bands of 60, each rare in its own way.
       CASE WHEN n <= 600 THEN (n - 1) / 60 ELSE -1 END AS band,
       :'owner'::uuid AS owner, :role AS role
FROM generate_series(1, :agents + :issuers * 90) AS n;
\set in_issuer 'issuer_id = ' '''' :issuer ''''

CALL pg_temp.copy('issuers', format('id = %L', :'issuer'), format($$
    SELECT pg_temp.id(n) AS id, 'tenant-' || n AS slug, 'Tenant ' || n AS name
    FROM generate_series(1, %s) AS n $$, :issuers));

CALL pg_temp.copy('users', :'in_issuer', $$
    SELECT pg_temp.id(n) AS id, n || '@example.com' AS username, n || '@example.com' AS folded_username,
           '{}'::text[] AS permissions, NULL::text AS emoji_id
    FROM numbers WHERE is_main AND n % 10 = 0 $$);

CALL pg_temp.copy('agents', :'in_issuer', $$
    SELECT issuer_id, pg_temp.id(n) AS id, NULL::text AS emoji_id,
           CASE band WHEN 0 THEN 'needle-' ELSE 'worker-' END || n AS name,
           CASE band WHEN 1 THEN 'suspended' ELSE 'active' END AS status,
           CASE band WHEN 2 THEN 'rare' ELSE 'usual' END AS model,
           band <> 3 AS enabled,
           CASE band WHEN 4 THEN now() - interval '1 day' END AS expires_at,
           CASE WHEN band = 5 THEN owner WHEN is_main AND band <> 6 THEN pg_temp.id(n % 100 * 10 + 10) END AS owner_id,
           CASE band WHEN 7 THEN role END AS role_id,
           CASE WHEN band <> 8 THEN now() END AS reviewed_at,
           now() - CASE band WHEN 9 THEN interval '1 year' ELSE '0' END AS created_at
    FROM numbers $$);

CALL pg_temp.copy('verifiers', :'in_issuer', $$
    SELECT issuer_id, pg_temp.id(n + 1e9::bigint) AS id, pg_temp.id(n) AS agent_id FROM numbers $$);

CALL pg_temp.copy('events', :'in_issuer' || ' AND type = ''agent.created''', $$
    SELECT pg_temp.id(n) AS id, -n AS seq, pg_temp.id(n) AS agent_id,
           now() - interval '2 days' + n * interval '1 second' AS at
    FROM numbers WHERE is_main $$);

-- The owner is signed in to the console.
INSERT INTO tickets (issuer_id, hash, kind, user_id, expires_at, contents)
VALUES (:'issuer', sha256(:'session'), 'session', :'owner', now() + interval '1 day',
        jsonb_build_object('user', 'usr_' || replace(:'owner', '-', ''),
                           'sign_in', '{"method": "webauthn", "at": 0}'::jsonb));

VACUUM ANALYZE;
CHECKPOINT;

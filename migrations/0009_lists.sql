-- Indexes for filters that few of an issuer's agents match. Without one, a page of the newest
-- matches reads through all the agents that do not.

DROP INDEX agents_issuer_id_role_id_idx;
CREATE INDEX ON agents (issuer_id, role_id, id) WHERE role_id IS NOT NULL;
CREATE INDEX ON agents (issuer_id, model, id) WHERE model IS NOT NULL;
CREATE INDEX ON agents (issuer_id, provider, id) WHERE provider IS NOT NULL;
CREATE INDEX ON agents (issuer_id, id) WHERE NOT enabled;
CREATE INDEX ON agents (issuer_id, id) WHERE owner_id IS NULL;
CREATE INDEX ON agents (issuer_id, id) WHERE 'urn:aid:agent-identity' = ANY (grant_types);
CREATE INDEX ON agents (issuer_id, expires_at) WHERE expires_at IS NOT NULL;
CREATE INDEX ON agents (issuer_id, reviewed_at);

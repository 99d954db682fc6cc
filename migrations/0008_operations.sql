-- What the command line and event retention need.

-- The public URL of the node that started last, so that a command can print links to it.
CREATE TABLE last_start (
    only_row boolean PRIMARY KEY DEFAULT true CHECK (only_row),
    public_url text NOT NULL
);

-- Where a chain begins once its oldest events have been pruned. The MAC says that Deputy did it.
CREATE TABLE audit_checkpoints (
    id uuid PRIMARY KEY,
    seq bigint NOT NULL,
    last_mac bytea NOT NULL,
    cutoff timestamptz NOT NULL,
    mac bytea NOT NULL
);

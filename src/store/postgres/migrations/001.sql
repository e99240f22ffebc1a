-- The first schema. docs/cluster.md describes it, and docs/storage.md the values in it.

-- The tables that RocksDB has as column families, with the same keys and values.
DO $$
DECLARE
    name text;
BEGIN
    FOREACH name IN ARRAY ARRAY[
        'key_checks', 'consents', 'latest', 'by_subject', 'evidence', 'nonces', 'logins',
        'attempts', 'portal', 'outbox', 'figures', 'in_force', 'upkeep'
    ] LOOP
        EXECUTE format('CREATE TABLE relay.%I (key bytea PRIMARY KEY, value bytea NOT NULL)', name);
    END LOOP;
END $$;

-- A slot has a holder while its call is under way, and no value until a call has used it.
CREATE TABLE relay.slots (
    key bytea PRIMARY KEY,
    value bytea,
    holder text,
    held_until timestamptz
) WITH (fillfactor = 70);

CREATE TABLE relay.nodes (
    node text PRIMARY KEY,
    place text NOT NULL,
    -- A keyed hash of its key files.
    keys bytea NOT NULL,
    -- Its last heartbeat, and the version of the registry that it then had.
    seen_at timestamptz,
    registry bytea
);

-- One row: the node that runs the jobs.
CREATE TABLE relay.lead (node text, until timestamptz NOT NULL);
INSERT INTO relay.lead VALUES (NULL, '-infinity');

-- When each bucket of a rate limit will be full again. A crash may forget that.
CREATE UNLOGGED TABLE relay.rates (bucket text PRIMARY KEY, full_at timestamptz NOT NULL);

-- How far each node's history has been shipped.
CREATE TABLE relay.chains (
    node text PRIMARY KEY,
    next bigint NOT NULL,
    link bytea NOT NULL,
    filed timestamptz NOT NULL DEFAULT 'epoch',
    start_seal text,
    end_seal text,
    -- All that the node had recorded by then is here.
    complete_at timestamptz NOT NULL DEFAULT now(),
    state text NOT NULL DEFAULT 'open' CHECK (state IN ('open', 'stopped', 'retired'))
);

-- Records that were committed with a change to the tables, until their node has chained and shipped them.
CREATE TABLE relay.events (
    id bigint GENERATED ALWAYS AS IDENTITY,
    node text NOT NULL,
    digest bytea NOT NULL,
    record bytea NOT NULL,
    PRIMARY KEY (node, digest)
);

-- A row is a parcel: up to 512 of one node's records, which end before record `next`.
CREATE TABLE relay.history (
    id bigint GENERATED ALWAYS AS IDENTITY,
    node text NOT NULL,
    next bigint NOT NULL,
    -- The latest time in the node's chain so far. It never falls, so a week takes a chain's start with it.
    filed timestamptz NOT NULL,
    earliest timestamptz NOT NULL,
    latest timestamptz NOT NULL,
    keys integer[] NOT NULL,
    block bytea NOT NULL
) PARTITION BY RANGE (filed);
ALTER TABLE relay.history ALTER keys SET STORAGE EXTERNAL, ALTER block SET STORAGE EXTERNAL;
CREATE INDEX ON relay.history (id);
CREATE INDEX ON relay.history (node, next);
CREATE INDEX ON relay.history USING gin (keys);

CREATE TABLE relay.weeks (starts timestamptz PRIMARY KEY, name text NOT NULL);

-- These two run as the schema's owner, so that the relay's own role needs no right to change the history.

-- Makes the partition for the Korean week, Sunday to Saturday, of `moment`.
CREATE FUNCTION relay.open_week(moment timestamptz) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET timezone = 'Etc/GMT-9' AS $$
DECLARE
    sunday timestamptz := date_trunc('week', moment + interval '1 day') - interval '1 day';
    part text := 'history_' || to_char(sunday, 'YYYYMMDD');
BEGIN
    INSERT INTO relay.weeks VALUES (sunday, part) ON CONFLICT DO NOTHING;
    IF FOUND THEN
        -- Unlike CREATE TABLE ... PARTITION OF, this waits for no reader.
        EXECUTE format('CREATE TABLE relay.%I (LIKE relay.history INCLUDING STORAGE)', part);
        EXECUTE format(
            'ALTER TABLE relay.history ATTACH PARTITION relay.%I FOR VALUES FROM (%L) TO (%L)',
            part, sunday, sunday + interval '7 days');
    END IF;
END $$;

-- Drops a week, but none that the law still requires by this server's own clock.
-- Gives each node's last parcel in it.
CREATE FUNCTION relay.drop_week(sunday timestamptz) RETURNS TABLE (node text, next bigint, block bytea)
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET timezone = 'Etc/GMT-9' AS $$
DECLARE
    part text;
BEGIN
    IF sunday + interval '7 days' > now() - interval '3 years' THEN
        RAISE 'the week of % is not three years past', sunday::date;
    END IF;
    DELETE FROM relay.weeks WHERE starts = sunday RETURNING name INTO STRICT part;
    -- Before any lock on a chain, as shipping takes them.
    LOCK TABLE ONLY relay.history;
    RETURN QUERY EXECUTE format(
        'SELECT last.* FROM relay.chains, LATERAL (
            SELECT node, next, block FROM relay.%I AS parcel
            WHERE parcel.node = chains.node ORDER BY next DESC LIMIT 1) AS last', part);
    EXECUTE format('DROP TABLE relay.%I', part);
END $$;

REVOKE ALL ON FUNCTION relay.open_week, relay.drop_week FROM PUBLIC;

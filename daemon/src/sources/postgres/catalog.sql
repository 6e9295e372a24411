-- The catalog's word on the tables named in $1, publication $2 and slot $3, as JSON for `Catalog`.
--
-- It locks no table, so it avoids pg_publication_tables and pg_partition_tree. The `xmin` of a row
-- changes with each update, so it also shows a change that has been taken back.
WITH RECURSIVE /* stand-ins */
listed AS (SELECT to_regclass(name)::oid AS oid, place FROM unnest($1) WITH ORDINALITY t(name, place)),
-- Subqueries stand in for joins, whose plans go wrong when many partitions are new.
links AS NOT MATERIALIZED (
    SELECT inhparent AS parent, inhrelid AS child, xmin FROM pg_inherits
    WHERE (SELECT relispartition FROM pg_class WHERE oid = inhrelid)),
below(member) AS (
    SELECT oid FROM listed
    UNION SELECT unnest(ARRAY(SELECT child FROM links WHERE parent = member)) FROM below),
above(member) AS (SELECT oid FROM listed UNION SELECT (SELECT parent FROM links WHERE child = member) FROM above),
publication AS (SELECT oid, xmin, to_jsonb(p) AS fields FROM pg_publication p WHERE pubname = $2),
attributes AS NOT MATERIALIZED (SELECT xmin, * FROM pg_attribute WHERE attnum > 0 AND NOT attisdropped),
-- Each type of a listed table's column, and the types that it is made of.
parts AS (
    SELECT atttypid AS whole, atttypid AS oid FROM attributes WHERE attrelid = ANY (ARRAY(SELECT oid FROM listed))
    UNION
    SELECT whole, part FROM parts, unnest((
        SELECT ARRAY[typbasetype, typelem]
            || ARRAY(SELECT atttypid FROM attributes WHERE attrelid = typrelid)
            || ARRAY(SELECT rngsubtype FROM pg_range r WHERE typtype IN ('r', 'm')
                AND t.oid IN (rngtypid, (to_jsonb(r) ->> 'rngmultitypid')::oid))
        FROM pg_type t WHERE t.oid = parts.oid)) part
    WHERE part <> 0),
-- Whatever the text of a stored value depends on.
types AS MATERIALIZED (
    SELECT whole, max(typtypmod) AS modifier, string_agg(CASE
        WHEN typtype = 'e' THEN ARRAY(SELECT xmin FROM pg_enum WHERE enumtypid = t.oid ORDER BY oid)::text
        WHEN typtype = 'c' THEN ARRAY(SELECT xmin FROM attributes WHERE attrelid = typrelid ORDER BY attnum)::text
        WHEN typnamespace <> 'pg_catalog'::regnamespace THEN NULL
        WHEN typname = 'money' THEN current_setting('lc_monetary')
        WHEN typname IN ('regrole', 'aclitem') THEN ARRAY(SELECT rolname FROM pg_roles ORDER BY oid)::text
        WHEN typname ~ '^reg' THEN ARRAY(SELECT nspname FROM pg_namespace WHERE nspname !~ '^pg_' ORDER BY oid)::text || CASE
            WHEN typname = 'regclass' THEN ARRAY(SELECT (relname, relnamespace) FROM pg_class WHERE relpersistence <> 't' AND relkind <> 't' ORDER BY oid)::text
            WHEN typname = 'regtype' THEN ARRAY(SELECT (typname, typnamespace) FROM pg_type WHERE typrelid = 0 AND typelem = 0 ORDER BY oid)::text
            WHEN typname ~ '^regproc' THEN ARRAY(SELECT xmin FROM pg_proc ORDER BY oid)::text
            WHEN typname ~ '^regoper' THEN ARRAY(SELECT xmin FROM pg_operator ORDER BY oid)::text
            WHEN typname = 'regconfig' THEN ARRAY(SELECT xmin FROM pg_ts_config ORDER BY oid)::text
            WHEN typname = 'regdictionary' THEN ARRAY(SELECT xmin FROM pg_ts_dict ORDER BY oid)::text
            WHEN typname = 'regcollation' THEN ARRAY(SELECT xmin FROM pg_collation ORDER BY oid)::text
            ELSE '' END
        END, ' ' ORDER BY t.oid) AS stamp
    FROM parts JOIN pg_type t USING (oid) GROUP BY whole)
SELECT json_build_object(
    'version', current_setting('server_version_num')::int / 10000,
    'log_end', CASE WHEN pg_is_in_recovery() THEN pg_last_wal_replay_lsn() ELSE pg_current_wal_flush_lsn() END - '0/0',
    'listed', ARRAY(SELECT oid::int8 FROM listed ORDER BY place),
    'slot', (SELECT json_build_object(
            'is_ours', coalesce(database = current_database() AND plugin = 'pgoutput', false),
            'is_active', active,
            'confirmed', CASE WHEN wal_status <> 'lost' THEN confirmed_flush_lsn - '0/0' END)
        FROM pg_replication_slots WHERE slot_name = $3),
    'publication', (SELECT json_build_object(
            'stamp', oid || '/' || xmin,
            'has_all_tables', fields -> 'puballtables',
            'has_all_changes', fields @> '{"pubinsert": true, "pubupdate": true, "pubdelete": true, "pubtruncate": true}',
            'has_generated', fields @> '{"pubgencols": "s"}',
            'is_via_root', fields -> 'pubviaroot')
        FROM publication),
    'classes', (SELECT coalesce(json_object_agg(c.oid::int8, json_build_object(
            'oid', c.oid::int8,
            'name', (SELECT format('%I.%I', nspname, relname) FROM pg_namespace n WHERE n.oid = relnamespace),
            'kind', relkind,
            'is_logged', relpersistence = 'p',
            'is_owned', pg_has_role(relowner, 'USAGE'),
            'file', relfilenode::int8,
            'pages', relpages,
            'parent', (SELECT json_build_array(parent::int8, xmin::text) FROM links WHERE child = c.oid),
            'partitions', ARRAY(SELECT child::int8 FROM links WHERE parent = c.oid ORDER BY child),
            'is_full', relreplident = 'f',
            'keys', ARRAY(SELECT json_build_object(
                    'is_primary', indisprimary,
                    'is_identity', CASE relreplident WHEN 'd' THEN indisprimary WHEN 'i' THEN indisreplident ELSE false END,
                    'columns', ARRAY(SELECT attname FROM attributes WHERE attrelid = c.oid
                        AND attnum = ANY ((indkey::int2[])[0:indnkeyatts - 1]) ORDER BY attnum))
                FROM pg_index WHERE indrelid = c.oid AND indisvalid AND indimmediate AND (indisprimary OR indisreplident)),
            'generated', ARRAY(SELECT json_build_object('name', attname, 'is_stored', attgenerated = 's')
                FROM attributes WHERE attrelid = c.oid AND attgenerated <> '' ORDER BY attnum),
            'has_column_list', EXISTS (SELECT FROM pg_publication_rel r WHERE prrelid = c.oid AND to_jsonb(r) ->> 'prattrs' IS NOT NULL),
            'entry', (SELECT json_build_object(
                    'stamp', r.oid || '/' || r.xmin,
                    'has_filter', fields ->> 'prqual' IS NOT NULL,
                    'is_exception', fields @> '{"prexcept": true}',
                    'columns', (SELECT json_agg(attname) FROM attributes WHERE attrelid = c.oid
                        AND fields -> 'prattrs' @> to_jsonb(attnum)))
                FROM pg_publication_rel r, to_jsonb(r) fields WHERE prrelid = c.oid AND prpubid = (SELECT oid FROM publication)),
            'schema_entry', (SELECT s.oid || '/' || (SELECT string_agg(xmin::text, ' ') FROM pg_depend
                    WHERE classid = 'pg_class'::regclass AND objid = c.oid AND refclassid = 'pg_namespace'::regclass)
                FROM pg_publication_namespace s WHERE pnnspid = relnamespace AND pnpubid = (SELECT oid FROM publication)),
            'column_stamps', ARRAY(SELECT xmin::text FROM pg_attribute
                WHERE attrelid = c.oid AND attnum > 0 AND c.oid IN (SELECT oid FROM listed) ORDER BY attnum),
            'columns', ARRAY(SELECT json_build_object(
                    'name', attname,
                    'number', attnum,
                    'kind', atttypid::int8,
                    'modifier', greatest(atttypmod, modifier),
                    'output', typoutput::text,
                    'labels', CASE WHEN typtype = 'e' THEN (SELECT coalesce(json_object_agg(enumlabel, xmin::text), '{}')
                        FROM pg_enum WHERE enumtypid = t.oid) END,
                    'is_readable', has_column_privilege(c.oid, attnum, 'SELECT'),
                    'type_stamp', coalesce(CASE WHEN typtype <> 'e' THEN stamp END, ''))
                FROM attributes JOIN types ON whole = atttypid JOIN pg_type t ON t.oid = atttypid
                WHERE attrelid = c.oid AND c.oid IN (SELECT oid FROM listed) ORDER BY attnum))), '{}')
        FROM pg_class c WHERE c.oid = ANY (ARRAY(SELECT member FROM below UNION SELECT member FROM above))))

-- After tables.sql, prints the types and their values as lines of JSON, for the unit tests:
--   psql -XqAt -v seed=1 -v count=6 -v types=. -f tables.sql -f list.sql | zstd -19 >values.jsonl.zst
SELECT json_build_object('version', :version, 'types', json_object_agg(type.oid, json_build_object(
    'schema', typnamespace::regnamespace, 'name', typname, 'length', typlen, 'align', typalign,
    'is_by_value', typbyval, 'delimiter', typdelim,
    'kind', CASE WHEN typelem <> 0 AND typlen = -1 AND typtype = 'b' THEN 'a' ELSE typtype::text END,
    'inner', coalesce((SELECT rngsubtype FROM pg_range WHERE rngtypid = type.oid),
        (SELECT rngtypid FROM pg_range WHERE to_json(pg_range) ->> 'rngmultitypid' = type.oid::text), nullif(typbasetype, 0), typelem)::int8,
    'labels', ARRAY(SELECT json_build_array(oid::int8, enumlabel) FROM pg_enum WHERE enumtypid = type.oid),
    'fields', ARRAY(SELECT json_build_array(attlen, attalign, atttypid::int8) FROM pg_attribute WHERE attrelid = typrelid AND attnum > 0 ORDER BY attnum))))
FROM pg_type type WHERE typnamespace = 'public'::regnamespace OR typnamespace = 'pg_catalog'::regnamespace AND typrelid = 0;
SELECT DISTINCT json_build_array(relname, type::int8, encode(bytes, 'hex'), printed)::text
FROM cells WHERE name <> 'id' AND (length(bytes) < 1000 OR name = 'plain' AND length(bytes) < 5000 AND length(printed) > 500 AND id <= 9 OR relname = 'text' AND name = 'pair' AND length(bytes) < 3000);

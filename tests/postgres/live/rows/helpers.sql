-- A notice arrives whatever becomes of its transaction, and leaves nothing in the WAL.
create function judge.note(line text) returns void language plpgsql as $$ begin raise notice '%', line; end $$;

-- As a default, it makes ADD COLUMN rewrite the table.
create function judge.seven() returns int volatile language plpgsql as $$ begin return 7; end $$;

create view judge.tables as
select oid, nspname, relname, relkind, relispartition from pg_class
join (select oid relnamespace, nspname from pg_namespace) it using (relnamespace)
-- A script's temporary tables outlive its psql by a moment.
where oid >= 16384 and relkind in ('r', 'p') and relpersistence = 'p';

create function judge.state() returns setof json language plpgsql as $$
declare it record;
begin
    for it in select * from judge.tables where relkind = 'r' loop
        return query execute format('select json_build_array($1, %s) from %s it', judge.fields(it.oid, 'it'), it.oid::regclass)
            using it.nspname || '.' || it.relname;
    end loop;
end $$;

-- The tables as this session sees them.
create function judge.layout() returns json language plpgsql as $$
begin
    -- Taking a lock makes the session notice renames that others have committed since its last one.
    perform pg_relation_size('pg_am');
    return json_build_object(
        'mood', (select oid::regtype from pg_type where typname = 'mood'),
        'labels', (select json_agg(enumlabel order by enumsortorder) from pg_enum),
        'tables', (select json_agg(json_build_object(
            'schema', nspname, 'name', relname,
            'leaves', (select coalesce(json_agg(inhrelid::regclass order by inhrelid), json_build_array(it.oid::regclass))
                from pg_inherits where inhparent = it.oid),
            'columns', (select json_agg(json_build_object('name', attname, 'kind', atttypid::regtype) order by attnum)
                from pg_attribute where attrelid = it.oid and attnum > 0 and not attisdropped
                    and attgenerated = '' and attidentity = '')) order by oid)
            from judge.tables it where not relispartition));
end $$;

-- Makes the server itself list each change to a row, in the form of `walmend changes --rows`.
-- Each line goes to judge.note(text), which the user of this file defines.
create schema judge;

-- An expression that gives the row `it` of a table as JSON.
create function judge.fields(rel oid, it text) returns text language plpgsql as $$
begin
    return (
        select 'json_build_object(' || string_agg(format(
            '%1$L, case when num_nonnulls(%2$s.%1$I) = 1 then ' || case
                when atttypid = any ('{int2,int4,int8,float8,bool}'::regtype[]) then 'to_json(%2$s.%1$I)'
                when atttypid = 'bytea'::regtype then 'json_build_object(''hex'', encode(%2$s.%1$I, ''hex''))'
                else 'to_json(concat(%2$s.%1$I))'
            end || ' end', attname, it), ', ' order by attnum) || ')'
        from pg_attribute where attrelid = rel and attnum > 0 and not attisdropped);
end $$;

create function judge.shown(it anyelement, rel oid) returns json language plpgsql
set timezone = 'UTC' set datestyle = 'ISO' as $$
declare shown json;
begin
    execute 'select ' || judge.fields(rel, '($1)') into shown using it;
    return shown;
end $$;

create function judge.line(rel oid, op text, before json, after json) returns text language sql as $$
    select json_build_object('txn', txid_current()::text, 'table', nspname || '.' || relname, 'oid', rel,
        'op', op, 'before', before, 'after', after)::text
    from pg_class c join pg_namespace n on n.oid = relnamespace where c.oid = rel
$$;

create function judge.step() returns trigger language plpgsql as $$
begin
    perform judge.note(judge.line(tg_relid, lower(tg_op),
        case when tg_op <> 'INSERT' then judge.shown(old, tg_relid) end,
        case when tg_op <> 'DELETE' then judge.shown(new, tg_relid) end));
    return null;
end $$;

create procedure judge.watch(variadic rels regclass[]) language plpgsql as $$
declare rel regclass;
begin
    foreach rel in array rels loop
        execute format('create trigger judge after insert or update or delete on %s
            for each row execute function judge.step()', rel);
    end loop;
end $$;

-- Lists the rows that a TRUNCATE or a DROP is about to take. They have no order.
create procedure judge.doomed(rel regclass) language plpgsql as $$
begin
    execute format('lock %s', rel);
    execute format('select judge.note(judge.line($1, ''lose'', judge.shown(it, $1), null)) from %s it', rel)
        using rel::oid;
end $$;

-- Text that does not compress.
create function judge.noise(seed bigint, length int) returns text language sql immutable as $$
    select left(string_agg(md5(seed || '.' || n), '' order by n), length) from generate_series(0, length / 32) n
$$;

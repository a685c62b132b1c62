-- Uses every resource manager. `full` adds those that take much WAL, and `space` is an empty folder.
select current_setting('server_version_num')::int >= 150000 as from_15 \gset

-- What `changes` must find.
create schema shop;
create table shop.orders (id int, item text);
insert into shop.orders select n, 'tea' from generate_series(1, 300) n;
update shop.orders set item = 'jam' where id <= 20;
delete from shop.orders where id > 250;

begin;
insert into shop.orders values (1001, 'kept');
savepoint a;
insert into shop.orders values (1002, 'kept'), (1003, 'kept');
savepoint b;
delete from shop.orders where id <= 7;
rollback to b;
update shop.orders set item = 'kept' where id = 8;
commit;

begin;
savepoint a;
delete from shop.orders where id between 11 and 15;
prepare transaction 'decided';
commit prepared 'decided';

create table notes (body text);
copy notes from stdin;
one
two
three
\.
vacuum full notes;
alter table notes rename to memos;
insert into memos values ('four');
truncate memos;
insert into memos values ('five'), ('six');
drop table memos;

-- The other managers.
create extension bloom;
create table indexed (id serial primary key, tags int[], place point, n int);
create index on indexed using hash (n);
create index on indexed using gin (tags) with (fastupdate = off);
create index on indexed using gist (place);
create index on indexed using spgist (place);
create index on indexed using brin (n);
create index on indexed using bloom (n);
insert into indexed (tags, place, n) select array[n], point(n, n), n from generate_series(1, 40) n;
insert into indexed (id, n) values (1, 0), (99, 0) on conflict (id) do update set n = -1;
begin;
select from indexed where id = 2 for share;
savepoint a;
select from indexed where id = 2 for update;
commit;
delete from indexed where id > 30;
vacuum indexed;
select pg_replication_origin_create('elsewhere');
select pg_replication_origin_advance('elsewhere', '0/1');
select pg_replication_origin_session_setup('elsewhere');
insert into indexed (n) values (7);
select pg_replication_origin_session_reset();
vacuum full pg_shseclabel;
select pg_create_restore_point('point');
do $$ begin for n in 1..200 loop perform txid_current(); commit; end loop; end $$;
\if :from_15
create database other strategy file_copy;
\else
create database other;
\endif
drop database other;
\if :full
vacuum full pg_class;
create tablespace spare location :'space';
drop tablespace spare;
do $$ begin for n in 1..33000 loop perform txid_current(); commit; end loop; end $$;
select pg_logical_emit_message(false, 'huge', repeat('y', 6000000));
\endif

-- Rows of pg_class in compressed images, and a record longer than a segment.
create table squeezed (n int);
select format('set wal_compression = %L', value), 'checkpoint', 'truncate squeezed', 'insert into squeezed values (1)'
from (select unnest(coalesce(enumvals, '{on}')) from pg_settings where name = 'wal_compression') as it (value)
where value <> 'off' \gexec
reset wal_compression;
vacuum pg_class;
select pg_logical_emit_message(true, 'long', repeat('x', 1200000));
select pg_switch_wal();
checkpoint;

-- What a crash leaves undecided.
begin;
insert into shop.orders values (2001, 'waiting');
prepare transaction 'undecided';
create table late (n int);
insert into late values (1), (2), (3), (4);

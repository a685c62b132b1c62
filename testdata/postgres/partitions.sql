-- What `changes --table` must choose by a parent's name, and what is never a line of its own.
create table events (day int, body text) partition by range (day);
create table events_dropped partition of events for values from (0) to (10);
create table events_detached partition of events for values from (10) to (30);
create table events_new partition of events for values from (30) to (100) partition by list (body);
create table events_nested partition of events_new default;
create index on events (day);
create table animals (name text);
create table cats () inherits (animals);
create table other (id serial primary key, day int, body text);
alter table other alter body set storage external;
create table stranger (day int, body text);
begin;
alter table events attach partition stranger default;
rollback;
insert into events select n, 'tea' from generate_series(0, 69) n;
insert into animals values ('dog');
insert into cats values ('tom'), ('kit');

-- The tests also read the WAL from here on alone.
select pg_switch_wal();
checkpoint;
insert into other (body) select repeat('x', 9000) from generate_series(1, 5);
insert into stranger values (1, 'jam');
update events set day = day where day >= 45;
delete from events;
delete from animals;
update other set body = repeat('y', 9000) where id <= 3;
delete from other where id = 5;

-- After these, the catalogs on disk no longer have the two partitions.
select pg_switch_wal();
checkpoint;
drop table events_dropped;
alter table events detach partition events_detached;
vacuum full pg_inherits;
create table events_late partition of events for values from (100) to (200);
insert into events values (100, 'oats');
drop table events_late;
reindex table other;
alter sequence other_id_seq restart;
vacuum full other;
truncate other restart identity;
drop table other;
vacuum pg_class, pg_inherits;
checkpoint;
select pg_switch_wal();

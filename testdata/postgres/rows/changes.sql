-- What each version's sample holds in its WAL.
update shop.customers set name = null, mood = 'cross', balance = -0.10 where id <= 3;
update shop.orders set n = n + 1 where id % 40 = 0;
delete from shop.customers where id = 4;
insert into shop.orders values (1, 1, 'jam', 1), (300, 1, 'oats', 2) on conflict (id) do update set item = excluded.item;
copy log from stdin;
7	copied
7	copied
8	\N
\.
delete from log where ctid = (select min(ctid) from log where n = 2);
update events set region = 19 - region where id in (1, 6);

-- Toasted values that stay, change and go, and values that are compressed in the row.
update docs set n = 1 where id = 1;
update docs set packed = repeat('pglz ', 900), quick = repeat('lz4 ', 900) where id = 2;
delete from docs where id = 3;

begin;
insert into log values (10, 'kept');
savepoint a;
delete from log where n = 1;
rollback to a;
update log set note = 'released' where n = 10;
release a;
commit;

begin;
delete from shop.orders where id < 5;
rollback;

-- The prepared transaction's lock makes a multixact of the update that follows.
begin;
insert into shop.orders values (301, 5, 'prepared', 1);
prepare transaction 'one';
update shop.customers set score = 0.5 where id = 5;
commit prepared 'one';

vacuum shop.orders;
checkpoint;

alter table shop.orders add paid bool default true;
alter table shop.orders alter paid set default false;
update shop.orders set n = 0 where id = 7;
begin;
delete from shop.orders where id = 8;
alter table shop.orders drop item;
alter table shop.orders rename n to amount;
delete from shop.orders where id = 9;
commit;
alter type shop.mood rename value 'cross' to 'angry';
update shop.customers set active = null where id = 1;
alter table log alter n type numeric;
update log set n = n + 0.5 where n = 8;
vacuum full log;
alter table log rename to journal;
delete from journal where n = 7;

create table scrap (id int, note text);
call judge.watch('scrap');
insert into scrap values (1, 'truncated'), (2, 'truncated');
begin;
call judge.doomed('scrap');
truncate scrap;
commit;
insert into scrap values (3, 'dropped');
begin;
call judge.doomed('scrap');
drop table scrap;
commit;

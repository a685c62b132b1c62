-- The first state of each version's sample. Its WAL is not kept.
\ir judge.sql
-- An unlogged table leaves nothing in the WAL, and forgets what is rolled back.
create unlogged table judge.lines (at timestamptz, line text);
create function judge.note(text) returns void language sql as 'insert into judge.lines values (clock_timestamp(), $1)';

create schema shop;
create type shop.mood as enum ('calm', 'cross');
create domain shop.price as numeric(8, 2);
create type shop.place as (town text, floor int);
create table shop.customers (
    id int primary key, name text, mood shop.mood, balance shop.price, score float8, active bool,
    seen timestamptz, born date, pause interval, token uuid, labels text[], facts jsonb,
    place shop.place, stay int4range, host inet, photo bytea);
create table shop.orders (id int primary key, customer int references shop.customers on delete cascade, item text, n int);
create table log (n int, note text);
create table docs (id int primary key, n int, packed text, quick text, plain bytea);
alter table docs alter plain set storage external;
select current_setting('server_version_num')::int >= 140000 and exists (
    select from pg_settings where name = 'default_toast_compression' and 'lz4' = any (enumvals)) as has_lz4 \gset
\if :has_lz4
alter table docs alter quick set compression lz4;
\endif
create table events (id int, region int, note text) partition by range (region);
create table events_low partition of events for values from (0) to (10);
create table events_high (note text, gone int, region int, id int);
alter table events_high drop gone;
alter table events attach partition events_high for values from (10) to (20);

insert into shop.customers
select n, 'Zoë ' || n, 'calm', n * 1.5, n + 0.25, n % 2 = 0, '2026-01-02 03:04:05.678+00'::timestamptz + n * interval '1 day',
    '1990-05-06'::date + n, n * interval '1 mon -2 days 3 s', md5(n::text)::uuid, array['a b', null, n::text],
    jsonb_build_object('n', n, 'list', '[1.50, null, "x"]'::jsonb), row('St. "Ives"', n)::shop.place,
    int4range(n, n + 3), '10.0.0.0/8'::inet + n, int4send(n)
from generate_series(1, 12) n;
insert into shop.orders select n, n % 12 + 1, 'tea', n from generate_series(1, 240) n;
insert into log select n / 2, 'twin' from generate_series(2, 9) n;
insert into docs select n, 0, repeat(judge.noise(n, 900), 2) || repeat(judge.noise(n, 800), 2) || repeat(judge.noise(-n, 900), 3),
    repeat(judge.noise(n + 10, 2200), 3), judge.noise(n + 20, 2100)::bytea from generate_series(1, 3) n;
insert into events select n, n * 3, 'first' from generate_series(1, 6) n;
call judge.watch('shop.customers', 'shop.orders', 'log', 'docs', 'events_low', 'events_high');

-- A name says what its table or column is for, and a rename only adds to it. `tag` tells rows apart,
-- and never changes. Columns called `big` are toasted.
create schema shop;
create type shop.mood as enum ('calm', 'cross', 'glad');
create table shop.customers (
    id int primary key, tag int, active bool, name text, mood shop.mood, balance numeric, score float8,
    seen timestamptz, labels text[], facts jsonb) with (fillfactor = 50);
create table shop.orders (
    id int primary key, tag int, customer int references shop.customers on delete cascade on update cascade,
    n int, note text, pad text);
create table seats (
    id int primary key deferrable, tag int, n int, note text,
    twice int generated always as (tag * 2) stored, ticket int generated always as identity);
create table log (id int, tag int, n int, note text, mood shop.mood);
create table docs (id int primary key, tag int, n int, big_pglz text, big_lz4 text, big_plain bytea);
alter table docs alter big_plain set storage external;
create table events (id int, tag int, region int, n int, note text, primary key (id, region)) partition by range (region);
create table events_low partition of events for values from (0) to (10);
create table events_high (note text, gone bigint, region int not null, n int, tag int, id int not null);
alter table events_high drop gone;
alter table events attach partition events_high for values from (10) to (20);
create table shop.scrap (id int primary key, tag int, n int, mood shop.mood, big_note text);
call judge.watch('shop.customers', 'shop.orders', 'seats', 'log', 'docs', 'events_low', 'events_high', 'shop.scrap');

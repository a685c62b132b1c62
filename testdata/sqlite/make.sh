#!/bin/sh
# Makes the crashed samples in this folder with the sqlite3 shell. Copying a database's files while
# it is open gives what killing the process would leave. Salts and nonces differ from run to run.
#
#   shop.db     WAL: four commits (the third is a DELETE with a wrong WHERE), then an unfinished one
#   flipped.db  WAL: 20 commits of one order each, with one bit flipped in the fifth
#   till.db     hot journal: a price change over all orders, half written to the database
set -eu
cd "$(dirname "$0")"
out=$PWD
work=$(mktemp -d)
trap 'rm -r "$work"' EXIT
cd "$work"

tables="
PRAGMA page_size = 1024;
CREATE TABLE customers (id INTEGER PRIMARY KEY, name TEXT);
CREATE TABLE orders (id INTEGER PRIMARY KEY, customer INTEGER, item TEXT, cents INTEGER);
INSERT INTO customers SELECT value, 'customer ' || value FROM generate_series(1, 40);"
orders="
CREATE INDEX idx_orders_customer ON orders (customer);
INSERT INTO orders SELECT value, value % 40 + 1, 'item number ' || value, value * 37 % 5000
    FROM generate_series(1, 400);"

sqlite3 shop.db "$tables $orders PRAGMA journal_mode = WAL;" >/dev/null
sqlite3 shop.db <<SQL
INSERT INTO orders VALUES (401, 7, 'kettle', 3499);
UPDATE customers SET name = 'customer 7, moved' WHERE id = 7;
DELETE FROM orders WHERE customer < 4;
INSERT INTO orders VALUES (402, 12, 'teapot', 1850);
PRAGMA cache_size = 10;
BEGIN;
UPDATE orders SET cents = cents + 1;
.shell cp shop.db shop.db-wal shop.db-shm "$out"
SQL

sqlite3 till.db "$tables $orders"
sqlite3 till.db <<SQL
PRAGMA cache_size = 10;
BEGIN;
INSERT INTO orders SELECT value, 7, 'item number ' || value, 100 FROM generate_series(401, 440);
UPDATE orders SET cents = cents * 2;
.shell cp till.db till.db-journal "$out"
SQL

sqlite3 flipped.db "$tables PRAGMA journal_mode = WAL;" >/dev/null
{
    for id in $(seq 20); do echo "INSERT INTO orders VALUES ($id, $id, 'item number $id', 100);"; done
    echo ".shell cp flipped.db flipped.db-wal \"$out\""
} | sqlite3 flipped.db
at=$((32 + 4 * 1048 + 24 + 1000))
byte=$(od -An -tu1 -j$at -N1 "$out/flipped.db-wal")
printf '%b' "\\0$(printf %o $((byte ^ 4)))" |
    dd of="$out/flipped.db-wal" bs=1 seek=$at conv=notrunc status=none

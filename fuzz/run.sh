#!/bin/sh
# Seeds each target's corpus from testdata, then fuzzes the targets one after the other.
# Usage: fuzz/run.sh [SECONDS [TARGET...]]
set -eu
cd "$(dirname "$0")/.."
seconds=${1:-300}
[ $# -eq 0 ] || shift
[ $# -gt 0 ] || set -- native text import scenario wal journal pages postgres changes rescue
walmend=${WALMEND:-cargo run -q --}

# See src/input.rs. Each sample is seeded plain, with --salvage, and with one bit flipped as well.
seed() {
    cat >"$corpus/$1"
    { printf '\0\0\0\0\0\0\0\0' && cat "$corpus/$1"; } >"$corpus/$1-plain"
    { printf '\2\0\0\0\0\0\0\0' && cat "$corpus/$1"; } >"$corpus/$1-salvage"
    { printf '\2\0\144\40\4\0\0\0' && cat "$corpus/$1"; } >"$corpus/$1-flipped"
    rm "$corpus/$1"
}
part() { cat "$@" && printf '==next=='; }

seed_native() {
    for log in testdata/*.wlog; do
        {
            head -c 104 "$log" | part
            tail -c +513 "$log" | head -c 200 | part
            tail -c +8193 "$log" | part
            cat "${log%.wlog}.dat"
        } | seed "${log##*/}"
    done
}
seed_text() {
    for text in testdata/typed/*; do seed "${text##*/}" <"$text"; done
    for log in testdata/*.wlog; do $walmend dump --all "$log" | seed "${log##*/}"; done
}
seed_import() {
    for log in testdata/*.wlog; do
        for format in text json yaml; do
            $walmend dump --all --format $format "$log" | seed "${log##*/}.$format"
        done
    done
}
seed_scenario() { cp testdata/scenarios/* "$corpus"; }
seed_wal() {
    db=testdata/sqlite
    { part $db/shop.db-wal && part $db/shop.db && head -c 136 $db/shop.db-shm; } | seed shop
    { head -c 10512 $db/flipped.db-wal | part && cat $db/flipped.db; } | seed flipped
    { head -c 3176 $db/flipped.db-wal | part && cat $db/flipped.db; } | seed short
}
seed_journal() {
    db=testdata/sqlite/till.db
    { part $db-journal && cat $db; } | seed till
    { head -c 3608 $db-journal | part && head -c 4096 $db; } | seed short
}
seed_changes() {
    db=testdata/sqlite
    { part $db/shop.db-wal && cat $db/shop.db; } | seed shop
    { head -c 3176 $db/flipped.db-wal | part && cat $db/flipped.db; } | seed short
    { part $db/till.db-journal && cat $db/till.db; } | seed till
    { { head -c 28 /dev/zero && tail -c +29 $db/till.db-journal; } | part && cat $db/till.db; } | seed cold
}
seed_pages() { for db in testdata/sqlite/*.db; do seed "${db##*/}" <"$db"; done; }
seed_rescue() {
    db=$(mktemp)
    for encoding in UTF-8 UTF-16le; do
        : >"$db"
        sqlite3 "$db" "pragma page_size = 512; pragma encoding = '$encoding'; pragma secure_delete = off;
            create table t (id integer primary key autoincrement, name text unique, v);
            create table k (a text, b int, c, primary key (a, b desc)) without rowid;
            create table d (x, y real); create virtual table f using fts5(name, content = t);
            insert into t select value, 'name ' || value, zeroblob(value * value / 3) from generate_series(1, 50);
            insert into k select name, id, id / 3.0 from t; insert into d select name, id from t" >/dev/null
        cp "$db" "$db.old"
        sqlite3 "$db" "pragma secure_delete = off; delete from t where id % 3 = 0 or id > 42;
            delete from k where b % 4 = 0; drop table d" >/dev/null
        seed "$encoding" <"$db"
        { part "$db" && cat "$db.old"; } | seed "$encoding-backup"
        { head -c 512 /dev/zero && tail -c +513 "$db"; } | seed "$encoding-headless"
    done
    rm "$db" "$db.old"
}
seed_postgres() {
    data=testdata/postgres/shop
    for pages in 3 24; do
        {
            head -c 296 $data/global/pg_control | part
            head -c $((pages * 8192)) $data/pg_wal/0* | part
            head -c 8192 $data/base/5/1259
        } | seed "shop-$pages"
    done
    # Patches to the sample with catalogs: see targets/postgres.rs. One in each 4 KiB of its WAL.
    for place in $(seq 0 72); do
        offset=$(printf '\\0%o\\0%o' $((place * 16 % 256)) $((place / 16)))
        printf '==next====next====next==\0\144%b\1\0\0\0' "$offset" | seed "rows-$place"
    done
}

for target; do
    corpus=fuzz/corpus/$target
    mkdir -p "$corpus" "fuzz/artifacts/$target"
    "seed_$target"
    RUSTC_BOOTSTRAP=1 WALMEND_THREADS=1 cargo fuzz run --fuzz-dir fuzz/.package \
        --target-dir fuzz/target -s none -a --codegen-units 16 "$target" "$corpus" -- \
        -artifact_prefix="fuzz/artifacts/$target/" \
        -max_total_time="$seconds" -timeout=10 -malloc_limit_mb=256 -print_final_stats=1
done

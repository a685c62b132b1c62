#!/usr/bin/env bash
# Makes the samples in this folder with real servers: make.sh BIN...
# Each BIN is the folder with one version's programs. The first also makes the samples that have no
# version in their name, and lends its psql to the others. Run it as a user other than root.
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
. "$here/cluster.sh"

for bin in "$@"; do
    version=$("$bin/postgres" --version | sed -E 's/[^0-9]*([0-9]+).*/\1/')
    create "wal_level = logical" "max_prepared_transactions = 2" "track_commit_timestamp = on"
    sql -v full=false -f "$here/workload.sql" >/dev/null
    if [ -x "$bin/pg_waldump" ]; then
        "$bin/pg_waldump" -p "$data/pg_wal" -s "$oldest_lsn" -e "$(sql -c 'select pg_current_wal_flush_lsn()')"
    else
        sql -c 'create extension pg_walinspect' -c "select format(
                'rmgr: %s len (rec/tot): 0/%s, tx: %s, lsn: %s, prev %s, desc: %s %s',
                resource_manager, record_length, xid, start_lsn, prev_lsn, record_type, block_ref)
            from pg_get_wal_records_info('$oldest_lsn', pg_current_wal_flush_lsn())"
    fi | sed -E 's/(desc: [^ ]+) ([^b]|b[^l]|bl[^k])*/\1 /' >"$work/records"
    keep "$version"
    zstd -q -19 "$work/records" -o "$out/$version/records.txt.zst"
    compress_the_rest "$version"
done

bin=$first

# 2,000 commits since the checkpoint, over five segments.
create
sql -c 'create table t (n int, pad text)' -c 'alter table t alter pad set storage plain' -c checkpoint
seq 2000 | sed "s/.*/insert into t values (&, repeat('x', 2000));/" | sql
keep commits
compress_the_rest commits

# The manual's example: an accident, and then a crash.
create
sql -c 'create table orders (id int, item text)' -c 'create table drafts (id int)' -c checkpoint \
    -c "insert into orders select n, 'tea' from generate_series(1, 400) n" \
    -c "update orders set item = 'jam' where id <= 3" -c 'delete from orders where id > 60' \
    -c "insert into orders values (401, 'oats')" -c 'drop table drafts'
keep shop
# A server reads only plain segments, and this one is used as it stands.
zstd -qd --rm "$out"/shop/pg_wal/*.zst

# Partitions and heirs, of which some are dropped or detached, beside TOAST, indexes and sequences.
create
sql -f "$here/partitions.sql" >/dev/null
keep partitions pg_inherits
compress_the_rest partitions

# An archive with a base backup, and a restore of it that began a second timeline.
archive=$out/archive
rm -rf "$archive" && mkdir -p "$archive" "$work/archive"
create "archive_mode = on" "archive_command = 'cp %p $work/archive/%f'"
fill() { for n in "$@"; do sql -c "insert into t values ($n)" -c 'select pg_switch_wal()' >/dev/null; done; }
sql -c 'create table t (n int)'
"$bin/pg_basebackup" -h "$work" -U walmend -D "$work/backup" -X none -c fast -l monday 2>/dev/null
fill 1 2
sql -c 'insert into t values (3)' -c "select pg_create_restore_point('fork')" >/dev/null
fill 4 5
"$bin/pg_ctl" -D "$data" -w stop >/dev/null
rm -rf "$data" && mv "$work/backup" "$data" && touch "$data/recovery.signal"
printf '%s\n' "restore_command = 'cp $work/archive/%f %p'" "recovery_target_name = 'fork'" \
    "recovery_target_action = promote" "hot_standby = off" >>"$data/postgresql.conf"
start
until sql -c 'select' >/dev/null 2>&1; do sleep 0.2; done
fill 6 7
"$bin/pg_ctl" -D "$data" -w stop >/dev/null
for file in "$work"/archive/*; do
    name=${file##*/}
    case $name in
    *.history | *.backup) cp "$file" "$archive" ;;
    00000001*) [[ $name < $oldest ]] || gzip -9n <"$file" >"$archive/$name.gz" ;;
    *) lz4 -q -9 "$file" "$archive/$name.lz4" ;;
    esac
done
chmod -R u=rwX,go=rX "$archive"

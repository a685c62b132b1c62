# shellcheck shell=bash
# What the scripts that make samples share. They set `here` and `bin`.
out=${OUT:-$here}
first=$1
work=$(mktemp -d)
data=$work/data
trap '"$bin/pg_ctl" -D "$data" stop -m immediate >/dev/null 2>&1 || true; rm -rf "$work"' EXIT

sql() { "$first/psql" -XqAt -v ON_ERROR_STOP=1 -h "$work" -U walmend postgres "$@"; }
start() { "$bin/pg_ctl" -D "$data" -l "$work/log" -w start >/dev/null; }
crash() { "$bin/pg_ctl" -D "$data" -w stop -m immediate >/dev/null; }

# Starts a new cluster with these settings, on a socket in the scratch folder, at a fresh segment.
create() {
    rm -rf "$data"
    "$bin/initdb" -N -A trust -U walmend --no-locale ${encoding:+-E "$encoding"} --wal-segsize=1 "$data" >/dev/null
    printf '%s\n' "listen_addresses = ''" "unix_socket_directories = '$work'" "autovacuum = off" \
        "wal_keep_size = 1GB" "max_wal_size = 1GB" "$@" >>"$data/postgresql.conf"
    start
    sql -c 'select pg_switch_wal()' -c checkpoint >/dev/null
    oldest=$(sql -c 'select pg_walfile_name(pg_current_wal_insert_lsn())')
    oldest_lsn=$(sql -c 'select redo_lsn from pg_control_checkpoint()')
}

# Crashes the server, and keeps the WAL and the few files that walmend reads beside it. A second
# argument names further tables to keep, with commas between.
keep() {
    local sample=$out/$1 newest files file
    newest=$(sql -c 'select pg_walfile_name(pg_current_wal_insert_lsn())')
    files=$(sql -c "select pg_relation_filepath(it) from unnest('{pg_class,pg_namespace,pg_database${2:+,$2}}'::regclass[]) it" \
        -c "select 'base/' || oid || '/pg_filenode.map' from pg_database where datname = 'postgres'")
    crash
    rm -rf "$sample" && mkdir -p "$sample/pg_wal"
    # shellcheck disable=SC2086
    (cd "$data" && cp --parents PG_VERSION global/pg_control global/pg_filenode.map pg_xact/0000 $files "$sample")
    for file in "$data"/pg_wal/0*; do
        [[ ${file##*/} < $oldest || ${file##*/} > $newest ]] || zstd -q -19 "$file" -o "$sample/pg_wal/${file##*/}.zst"
    done
    chmod -R u=rwX,go=rX "$sample"
}

compress_the_rest() { find "$out/$1" -type f -size +4k ! -name '*.zst' -exec zstd -q -19 --rm {} +; }

#!/usr/bin/env bash
# Makes the samples in this folder, as ../make.sh makes its own: make.sh BIN...
# Each version's sample has the rows that its server's triggers listed, in rows.jsonl.
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
. "$here/../cluster.sh"

encoding=UTF8
catalogs=pg_attribute,pg_type,pg_enum,pg_range,pg_index,pg_constraint,pg_inherits,pg_attrdef,pg_extension

# Leaves what has been written so far out of the sample's WAL. Spare segments hold old bytes, so they go.
forget() {
    local file current
    current=$(sql -c 'select pg_walfile_name(pg_current_wal_insert_lsn())')
    for file in "$data"/pg_wal/0*; do [[ ${file##*/} > $current ]] && rm "$file"; done
    sql -c 'select pg_switch_wal()' -c checkpoint >/dev/null
    oldest=$(sql -c 'select pg_walfile_name(pg_current_wal_insert_lsn())')
}

for bin in "$@"; do
    version=$("$bin/postgres" --version | sed -E 's/[^0-9]*([0-9]+).*/\1/')
    create "wal_recycle = off" "max_prepared_transactions = 1"
    sql -f "$here/before.sql" -c 'vacuum freeze' >/dev/null
    forget
    sql -f "$here/changes.sql" >/dev/null
    sql -c 'select line from judge.lines order by at' >"$work/rows"
    keep "$version" "$catalogs,$(sql -c "select reltoastrelid from pg_class where relname = 'docs'")"
    zstd -q -19 "$work/rows" -o "$out/$version/rows.jsonl.zst"
    compress_the_rest "$version"
done

# The README's sample is read where it lies, so only its WAL is compressed.
bin=$first
create "wal_recycle = off"
sql -f "$here/orders.sql"
forget
sql -f "$here/accident.sql"
keep shop "$catalogs"

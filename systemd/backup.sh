#!/usr/bin/env bash
# backup.sh CONFIG DIR KEEP: takes a backup into DIR, and only then removes all but the KEEP newest.
set -euo pipefail

if [ $# -ne 3 ] || [[ ! $3 =~ ^[1-9][0-9]*$ ]]; then
    echo "usage: backup.sh CONFIG DIR KEEP, where KEEP is at least 1" >&2
    exit 2
fi
config=$1 dir=$2 keep=$3

exec 9<"$dir"
flock 9
shopt -s nullglob
# Only folders that are named as this script names them are ever removed.
own() { backups=("$dir"/relay-????????T??????Z); }

own
for backup in "${backups[@]}"; do
    [ -f "$backup/backup.json" ] || rm -rf "$backup"
done

newest=$dir/relay-$(date -u +%Y%m%dT%H%M%SZ)
mydata-relay backup --config "$config" --to "$newest"

own
excess=$((${#backups[@]} - keep))
for backup in "${backups[@]}"; do
    # A clock that was set back does not make the newest one the oldest.
    if [ $excess -gt 0 ] && [ "$backup" != "$newest" ]; then
        # Without its manifest first, so that half of a backup cannot pass for a whole one.
        rm "$backup/backup.json"
        rm -rf "$backup"
        excess=$((excess - 1))
    fi
done

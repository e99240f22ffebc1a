#!/usr/bin/env bash
# backup.sh CONFIG DIR KEEP: writes a backup into DIR. After the backup succeeds, removes all
# backups except the newest KEEP.
set -euo pipefail

if [ $# -ne 3 ] || [[ ! $3 =~ ^[1-9][0-9]*$ ]]; then
    echo "usage: backup.sh CONFIG DIR KEEP, where KEEP is at least 1" >&2
    exit 2
fi
config=$1 dir=$2 keep=$3

exec 9<"$dir"
flock 9
shopt -s nullglob
# The script removes only folders that match its own naming pattern.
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
    # Never remove the new backup, even if the clock was set back and the backup sorts first.
    if [ $excess -gt 0 ] && [ "$backup" != "$newest" ]; then
        # Remove the manifest first, so that a partly removed backup cannot look complete.
        rm "$backup/backup.json"
        rm -rf "$backup"
        excess=$((excess - 1))
    fi
done

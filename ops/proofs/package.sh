#!/usr/bin/env bash
# package.sh BIN_DIR: boots Debian 12 under systemd-nspawn, with no network, and there installs,
# serves, reloads, restarts and upgrades the package under load. It needs root.
# BIN_DIR holds mydata-relay and mydata-sandbox.
set -euo pipefail
bin=$(realpath "${1:?usage: package.sh BIN_DIR}")
cd "$(dirname "$0")/../.."
# shellcheck source=ops/proofs/steps.sh
. ops/proofs/steps.sh

root=$(mktemp -d)
trap 'rm -rf --one-file-system "$root"' EXIT
tree=$(debian_tree systemd systemd,systemd-sysv,dbus,libssl3,libstdc++6,curl,jq,openssl)
tar -C "$root" -xf "$tree"

install -D -t "$root/proof" ops/proofs/{steps,package-inside}.sh "$bin"/mydata-{relay,sandbox}
for revision in 1 2; do
    mv "$(ops/package/build.sh "$bin/mydata-relay" "$root/proof" $revision)" "$root/proof/$revision.deb"
done

cat >"$root/etc/systemd/system/proof.service" <<'END'
[Unit]
SuccessAction=poweroff
FailureAction=poweroff

[Service]
Type=exec
ExecStart=/proof/package-inside.sh
ExecStopPost=sh -c 'journalctl --no-pager -u "mydata-relay*" >/proof/journal'
StandardOutput=append:/proof/output
RuntimeMaxSec=15min
END
ln -s ../proof.service "$root/etc/systemd/system/multi-user.target.wants/"

systemd-nspawn --register=no --keep-unit --private-network --console=passive -b -D "$root" \
    >"$root/proof/console" 2>&1 || fail "systemd-nspawn: $(tail -n 20 "$root/proof/console")"
cat "$root/proof/output"
if [ ! -e "$root/proof/passed" ]; then
    tail -n 60 "$root/proof/journal"
    fail "the package did not pass"
fi

#!/usr/bin/env bash
# The half of package.sh that runs inside the machine, as an operator would work there.
set -euo pipefail
cd /proof
# shellcheck source=ops/proofs/steps.sh
. ./steps.sh

etc=/etc/mydata-relay
config=$etc/relay.toml
CALLERS=4

unit() { systemctl show --value -p "$1" mydata-relay.service; }

is_serving() { [ "$(unit StatusText)" = Serving ]; }

calls() { cat load.* | wc -l; }

has_calls() { [ "$(calls)" -ge "$1" ]; }

# Each round is one connection that carries five calls.
make_calls() {
    local arguments
    until [ -e stop ]; do
        arguments=()
        for _ in 1 2 3 4 5; do
            arguments+=(--next "$1" --silent --max-time 60 --cacert "$CA" --cert "$CERT" --key "$KEY"
                -H "x-api-tran-id: $(tran_id)" -H "Authorization: Bearer $token"
                -H 'x-api-type: user-refresh' -o /dev/null -w '%{http_code} %{time_total} %{errormsg}\n'
                "$RELAY/v1/bank/accounts?org_code=$PROVIDER&limit=5")
        done
        curl "${arguments[@]:1}" || true
    done
}

# Runs a command with calls before, during and after it.
under_load() {
    await has_calls $(($(calls) + 40))
    "$@"
    await has_calls $(($(calls) + 40))
}

step "install"
dpkg -i 1.deb
test -f /usr/share/man/man1/mydata-relay-doctor.1.gz
bash -c '. /usr/share/bash-completion/completions/mydata-relay && complete -p mydata-relay'
refuse test -e /usr/bin/mydata-sandbox
mydata-relay init
expect "640 root mydata-relay" "$(stat -c '%a %U %G' $etc/keys/index.key)"
systemd-analyze verify --man=no /lib/systemd/system/mydata-relay*

step "a configuration that is not filled in does not start"
refuse systemctl start mydata-relay.service
systemctl stop mydata-relay.socket mydata-relay.service
systemctl reset-failed

step "configure, with the portal's secret for root alone"
start_parties /proof /proof/sandbox
adopt_configuration /proof/sandbox $etc
chgrp -R mydata-relay $etc
chmod -R g+rX $etc
secret=$(sed -n '/^\[portal\]/,/^\[/s/^client_secret_file = "\(.*\)"/\1/p' $config)
install -m 600 "$etc/$secret" $etc/credentials/portal.secret
sed -i "s|\"$secret\"|\"credentials/portal.secret\"|" $config
refuse runuser -u mydata-relay -- cat $etc/credentials/portal.secret
mkdir /etc/systemd/system/mydata-relay.socket.d
printf '[Socket]\nListenStream=\nListenStream=%s\nListenStream=%s\n' "${RELAY#*//}" "${PAGES#*//}" \
    >/etc/systemd/system/mydata-relay.socket.d/override.conf
systemctl daemon-reload
mydata-relay doctor --config $config | grep -v '^ok'

step "serve"
systemctl enable --now mydata-relay.service mydata-relay-backup.timer
await mydata-relay ready --config $config
expect mydata-relay "$(stat -c %U "/proc/$(unit MainPID)")"
grep -q '^CapEff:.0*$' "/proc/$(unit MainPID)/status"
grep -q '^Seccomp:.2$' "/proc/$(unit MainPID)/status"
grant /proof /proof/sandbox
expect 00000 "$(call)"
await is_serving
for name in mydata-relay mydata-relay-backup; do
    systemd-analyze security --threshold=20 $name.service | tail -n 1
done

step "reload, restart and upgrade under load"
callers=()
for number in $(seq $CALLERS); do
    make_calls "--http$([ $((number % 2)) = 0 ] && echo 2 || echo 1.1)" >"load.$number" &
    callers+=($!)
done
pid=$(unit MainPID)
printf '[log]\nlevel = "debug"\n' >>$config
under_load systemctl reload mydata-relay
cp $config good.toml
echo 'nonsense = 1' >>$config
under_load refuse systemctl reload mydata-relay
under_load refuse dpkg -i 2.deb
cat good.toml >$config
under_load mydata-relay keys rotate token --config $config
expect "$pid" "$(unit MainPID)"
before=$(find $etc -type f -exec sha256sum {} + | sort)
under_load dpkg --configure mydata-relay
refuse test "$pid" = "$(unit MainPID)"
pid=$(unit MainPID)
under_load dpkg -i 2.deb
refuse test "$pid" = "$(unit MainPID)"
expect "$before" "$(find $etc -type f -exec sha256sum {} + | sort)"
under_load systemctl restart mydata-relay
under_load systemctl start mydata-relay-backup.service
touch stop
wait "${callers[@]}"
refuse grep -v '^200 ' load.*
echo "$(calls) calls, none failed; the slowest took $(cut -d' ' -f2 load.* | sort -n | tail -n 1) s"
recorded=$(mydata-relay history export --config $config | grep -c '"api_code":"BA01"')
expect $(($(calls) + 1)) "$recorded"

step "a reload says that a changed credential is not in force"
touch $etc/credentials/portal.secret
mydata-relay reload --config $config | grep 'not in force'

step "backups are pruned"
mkdir /etc/systemd/system/mydata-relay-backup.service.d
printf '[Service]\nEnvironment=BACKUP_KEEP=1\n' >/etc/systemd/system/mydata-relay-backup.service.d/keep.conf
systemctl daemon-reload
old=(/var/backups/mydata-relay/*)
systemctl start mydata-relay-backup.service
new=(/var/backups/mydata-relay/*/backup.json)
expect 1 ${#new[@]}
test -f "${new[0]}"
refuse test -e "${old[0]}"
systemctl is-active mydata-relay-backup.timer

step "the watchdog replaces a relay that hangs"
expect 0 "$(unit NRestarts)"
pid=$(unit MainPID)
kill -STOP "$pid"
await test ! -e "/proc/$pid"
expect 00000 "$(call)"
expect 1 "$(unit NRestarts)"

step "a purge stops it, and leaves the keys and the history"
dpkg --purge mydata-relay
refuse systemctl is-active mydata-relay.service mydata-relay.socket
./mydata-relay history verify --config $config

step "the package passes"
touch passed

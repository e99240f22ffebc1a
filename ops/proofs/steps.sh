# shellcheck shell=bash
# The steps that the proofs share: verdicts, Debian trees, and the sandbox's parties.

step() { printf '\n== %s\n' "$*"; }

fail() {
    echo "FAILED: $*" >&2
    exit 1
}

expect() { [ "$1" = "$2" ] || fail "expected '$1', found '$2'"; }

refuse() { if "$@"; then fail "this succeeded: $*"; fi; }

# Waits up to two minutes for a command to succeed.
await() {
    local until=$((SECONDS + 120))
    until "$@" >/dev/null 2>&1; do
        [ $SECONDS -lt $until ] || fail "gave up waiting for: $*"
        sleep 0.2
    done
}

# debian_tree NAME [PACKAGES]: prints the path of a Debian 12 tarball, which is made once.
debian_tree() {
    local tree=${XDG_CACHE_HOME:-$HOME/.cache}/mydata-relay/bookworm-$1.tar
    if [ ! -f "$tree" ]; then
        mkdir -p "$(dirname "$tree")"
        mmdebstrap --quiet --variant=apt --format=tar ${2:+--include="$2"} bookworm "$tree.partial" >&2 &&
            mv "$tree.partial" "$tree" || return
    fi
    echo "$tree"
}

# start_parties BIN_DIR DIR: starts a sandbox and stops its relay, whose place the proof's own takes.
start_parties() {
    local own
    "$1/mydata-sandbox" up --dir "$2" >"$2.log" 2>&1 &
    # shellcheck disable=SC2034 # the caller stops it
    sandbox=$!
    await test -f "$2/sandbox.json"
    own=$(jq '.nodes[0].pid' "$2/sandbox.json")
    kill "$own"
    await test ! -e "/proc/$own"
    # shellcheck disable=SC1091 # the sandbox writes it
    . "$2/env.sh"
}

# adopt_configuration DIR ETC: fills in what `init` left in ETC, from the sandbox in DIR.
adopt_configuration() {
    cp -r "$1"/{pki,secrets,mappings,registry.toml} "$2"
    sed -e "s|$1/data|/var/lib/mydata-relay|" -e "s|$1/||g" "$1/relay.toml" >"$2/relay.toml"
}

# The process that listens at a URL's port.
listener_pid() { ss -Hltnp "sport = :${1##*:}" | sed 's/.*pid=\([0-9]*\).*/\1/'; }

# grant BIN_DIR DIR: a subject consents at the bank.
grant() {
    token=$("$1/mydata-sandbox" token --dir "$2" --provider "$PROVIDER" | jq -r .access_token)
}

# Prints the rsp_code of a call for the list of accounts.
call() {
    curl --silent --show-error --max-time 60 --cacert "$CA" --cert "$CERT" --key "$KEY" \
        -H "x-api-tran-id: $(tran_id)" -H "Authorization: Bearer $token" \
        -H 'x-api-type: user-refresh' "$RELAY/v1/bank/accounts?org_code=$PROVIDER&limit=5" |
        jq -r .rsp_code
}

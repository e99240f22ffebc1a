#!/usr/bin/env bash
# Installs the system packages that a make target needs: packages.sh PURPOSE...
# Debian and Ubuntu get them through apt. Elsewhere the script names what is missing.
set -euo pipefail

missing=()

# need PACKAGE COMMAND...: the package is missing if the command fails.
need() {
    local package=$1
    shift
    "$@" >/dev/null 2>&1 || missing+=("$package")
}

program() { PATH=$PATH:/usr/sbin:/sbin command -v "$1"; }

postgres() { program initdb || compgen -G '/usr/lib/postgresql/*/bin/initdb' || compgen -G '/usr/pgsql-*/bin/initdb'; }

library() {
    [ -n "$(find /usr/lib /usr/lib64 /usr/local/lib -maxdepth 3 -name "$1" -print -quit 2>/dev/null)" ]
}

for purpose in "$@"; do
    case $purpose in
    build)
        need g++ program c++
        need make program make
        need pkg-config program pkg-config
        need libssl-dev pkg-config --exists openssl
        need libclang-dev library 'libclang.so'
        ;;
    check)
        need shellcheck program shellcheck
        ;;
    test)
        need curl program curl
        need jq program jq
        need openssl program openssl
        need strace program strace
        need util-linux program prlimit
        need haproxy program haproxy
        need nginx-light program nginx
        need prometheus program promtool
        need libnss3-tools program pk12util
        need postgresql postgres
        need systemd program systemd-analyze
        need slapd program slapd
        need faketime library 'libfaketimeMT.so.1'
        need chromium program chromium
        need chromium-driver program chromedriver
        need default-jdk-headless program javac
        need libokhttp-java test -e /usr/share/java/okhttp.jar
        need libjetty9-extra-java test -e /usr/share/java/jetty9-client.jar
        need libjaxws-java test -e /usr/share/java/jaxws-rt.jar
        need nodejs program node
        need fonts-nanum test -d /usr/share/fonts/truetype/nanum
        ;;
    package)
        need dpkg-dev program dpkg-shlibdeps
        need binutils program strip
        ;;
    prove)
        need mmdebstrap program mmdebstrap
        need systemd-container program systemd-nspawn
        need buildah program buildah
        need curl program curl
        need jq program jq
        need openssl program openssl
        need iproute2 program ss
        ;;
    bench)
        need haproxy program haproxy
        need postgresql postgres
        need nginx-light program nginx
        need util-linux program taskset
        ;;
    *)
        echo "packages.sh: unknown purpose '$purpose'" >&2
        exit 2
        ;;
    esac
done

if ! program cargo >/dev/null; then
    echo "Rust is missing. Install 1.91 or later with rustup, then run this again." >&2
    exit 1
fi
[ ${#missing[@]} -gt 0 ] || exit 0

if ! program apt-get >/dev/null; then
    echo "Install your system's equivalents of these Debian packages: ${missing[*]}" >&2
    exit 1
fi

echo "Installing ${missing[*]}"
as_root=()
[ "$(id -u)" -eq 0 ] || as_root=(sudo)

# Debian starts a server as it installs it, on every address. The tests start their own, on loopback.
policy=/usr/sbin/policy-rc.d
if [ ! -e $policy ]; then
    trap '"${as_root[@]}" rm -f $policy' EXIT
    printf '#!/bin/sh\nexit 101\n' | "${as_root[@]}" install -m 755 /dev/stdin $policy
fi

"${as_root[@]}" apt-get update -qq
status=0
said=$("${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
    apt-get install -y -qq --no-install-recommends "${missing[@]}" 2>&1) || status=$?

# Nor should they start at the next boot, even if another package failed. Only what was missing a
# moment ago is touched.
for package in "${missing[@]}"; do
    case $package in
    haproxy | nginx-light | postgresql | prometheus | slapd)
        unit=${package%-light}.service
        program systemctl >/dev/null || continue
        "${as_root[@]}" systemctl disable --quiet "$unit" || [ $status -ne 0 ]
        [ ! -d /run/systemd/system ] || "${as_root[@]}" systemctl stop "$unit" || [ $status -ne 0 ]
        ;;
    esac
done

if [ $status -ne 0 ]; then
    grep -Ev '^(Selecting|Preparing|Unpacking|Setting up|\(Reading)' <<<"$said" >&2
    echo "The installation failed. Mend the above, run 'sudo apt-get -f install', and try again." >&2
    exit 1
fi

#!/usr/bin/env bash
# build.sh BINARY OUT_DIR [REVISION]: packs mydata-relay as a .deb, and prints the package's path.
# DEBFULLNAME and DEBEMAIL name the maintainer. The same inputs give the same bytes.
set -euo pipefail
umask 022

if [ $# -lt 2 ]; then
    echo "usage: build.sh BINARY OUT_DIR [REVISION]" >&2
    exit 2
fi
mkdir -p "$2"
binary=$(realpath "$1") out=$(realpath "$2")
cd "$(dirname "$0")/../.."
version=$("$binary" --version | cut -d' ' -f2 | tr - '~')-${3:-1}
architecture=$(dpkg --print-architecture)
SOURCE_DATE_EPOCH=${SOURCE_DATE_EPOCH:-$(git log -1 --format=%ct 2>/dev/null || date +%s)}
export SOURCE_DATE_EPOCH

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
root=$work/root
share=$root/usr/share

install -D -s "$binary" "$root/usr/bin/mydata-relay"
install -D -t "$root/usr/lib/mydata-relay" systemd/backup.sh
install -D -m 644 -t "$root/lib/systemd/system" systemd/*.{service,socket,timer}
install -D -m 644 -t "$share/doc/mydata-relay" README.md
cp -r docs "$share/doc/mydata-relay"
install -d "$share/mydata-relay"
cp -r config policies ops "$share/mydata-relay"
rm -r "$share"/mydata-relay/ops/{build,package,proofs}
# The manual's links lead there.
ln -s ../../mydata-relay/{config,policies,ops} "$share/doc/mydata-relay"

"$binary" manual --to "$share/man/man1"
gzip -9n "$share"/man/man1/*
completions() { "$binary" completions "$1" | install -D -m 644 /dev/stdin "$share/$2"; }
completions bash bash-completion/completions/mydata-relay
completions zsh zsh/vendor-completions/_mydata-relay
completions fish fish/vendor_completions.d/mydata-relay.fish
chmod -R u=rwX,go=rX "$root"

install -D -t "$root/DEBIAN" ops/package/{postinst,prerm,postrm}

# dpkg-shlibdeps works only beside a debian/control.
install -D /dev/null "$work/debian/control"
libraries=$(cd "$work" && dpkg-shlibdeps -O root/usr/bin/mydata-relay | sed 's/^shlibs:Depends=//')
size=$(du -sk --apparent-size "$root" | cut -f1)

(cd "$root" && find usr lib -type f -print0 | LC_ALL=C sort -z | xargs -0 md5sum >DEBIAN/md5sums)
cat >"$root/DEBIAN/control" <<END
Package: mydata-relay
Version: $version
Architecture: $architecture
Maintainer: ${DEBFULLNAME:-mydata-relay} <${DEBEMAIL:-root@localhost}>
Installed-Size: $size
Depends: $libraries, passwd
Recommends: systemd (>= 252)
Section: net
Priority: optional
Description: gateway appliance for a Korean MyData relay agency
 It stands in a DMZ between data recipients and data providers. It takes
 consents, issues tokens, checks every call against its consent, standardises
 the providers' replies, and keeps a sealed history of every transfer.
END

package=$out/mydata-relay_${version}_$architecture.deb
dpkg-deb --root-owner-group -Zgzip --build "$root" "$package" >&2
echo "$package"

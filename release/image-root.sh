#!/usr/bin/env bash
# Fills a directory with all of the image's files but its programs, for $GOOS and $GOARCH.
# build.sh and the Dockerfile both run it, and then give data/ to the image's user.
set -euo pipefail
root=$(realpath -m "${1:?give a directory}")
cd "$(dirname "${BASH_SOURCE[0]}")/.."
umask 022

install -d "$root"/{etc/ssl/certs,usr/share/doc/tollgate}
install -d -m1777 "$root/tmp"
install -d -m700 "$root/data"
install -Dm644 -t "$root/etc/tollgate" release/deb/Caddyfile
echo 'tollgate:x:65532:65532::/data:/sbin/nologin' >"$root/etc/passwd"
echo 'tollgate:x:65532:' >"$root/etc/group"
GOOS='' GOARCH='' go run -trimpath ./release/roots >"$root/etc/ssl/certs/ca-certificates.crt"
release/notices.sh >"$root/usr/share/doc/tollgate/THIRD-PARTY.txt"

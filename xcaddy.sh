#!/bin/sh
# Builds ./caddy: Caddy with its standard modules and this checkout's license
# module. It needs only Go. Arguments go to `xcaddy build`:
#
#	./xcaddy.sh --with github.com/caddy-dns/cloudflare
#	CGO_ENABLED=0 ./xcaddy.sh    # a static binary
set -eu

caddy_version=v2.11.9
xcaddy_version=v0.4.5
module=github.com/tollgate-gateway/tollgate

checkout=$(CDPATH='' cd -- "$(dirname -- "$0")" && pwd)
tools=$(mktemp -d)
trap 'rm -rf "$tools"' EXIT

# xcaddy runs on this machine even when GOOS and GOARCH name another.
GOOS='' GOARCH='' GOBIN=$tools go install "github.com/caddyserver/xcaddy/cmd/xcaddy@$xcaddy_version"

# xcaddy's own defaults, -trimpath and no cgo, would compile again everything
# that `go build` and `go test` have cached.
CGO_ENABLED=$(go env CGO_ENABLED)
XCADDY_GO_BUILD_FLAGS=${XCADDY_GO_BUILD_FLAGS-"-ldflags '-w -s'"}
export CGO_ENABLED XCADDY_GO_BUILD_FLAGS

"$tools/xcaddy" build "$caddy_version" \
	--with "$module/caddymodule" \
	--replace "$module=$checkout" \
	--output ./caddy "$@"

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

# The module is not published, and for a package below its root Go would look
# it up online even when it is replaced. A stub that requires it prevents that.
# The stub's go.mod is a copy of ours, so every version stays as pinned there.
stub=tollgate.invalid
mkdir "$tools/stub"
cp "$checkout/go.mod" "$tools/stub/go.mod"
go mod edit -module "$stub" -require "$module@v0.0.0" "$tools/stub/go.mod"
printf 'package stub\n\nimport _ "%s/caddymodule"\n' "$module" >"$tools/stub/stub.go"

"$tools/xcaddy" build "$caddy_version" \
	--with "$stub@v0.0.0=$tools/stub" \
	--replace "$module=$checkout" \
	--output ./caddy "$@"

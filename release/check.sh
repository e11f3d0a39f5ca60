#!/usr/bin/env bash
# Installs the last commit in each way that docs/install.md gives, outside the
# checkout, and has each installation do the main job. It runs on Linux.
#
#	release/check.sh                # every step; deb and image need root
#	release/check.sh archive deb    # some of: go-install xcaddy archive deb image examples fleet cross
set -euo pipefail
shopt -s inherit_errexit
here=$(CDPATH='' cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
# shellcheck source=release/check-lib.sh
. "$here/check-lib.sh"

module=github.com/tollgate-gateway/tollgate
first_release=c1092cd

# try_gateway <program> puts it in front of an application, on Unix sockets.
try_gateway() {
	"$1" license keygen --out keys &>/dev/null
	cat >Caddyfile <<-END
		{
			admin off
		}
		http://gateway {
			bind unix/gateway.sock
			license {
				keysat {
					public_key keys/issuer.pub
					product acme
				}
			}
			reverse_proxy unix/app.sock {
				header_up Host app
			}
		}
		http://app {
			bind unix/app.sock
			$application
		}
	END
	XDG_DATA_HOME=$PWD/home XDG_CONFIG_HOME=$PWD/home "$1" run &>gateway.log &
	server=$!
	await grep -q 'serving initial configuration' gateway.log
	main_job "$1" --unix-socket gateway.sock http://gateway/
	kill "$server"
	wait "$server"
	server=
}

# try_programs <directory> tries the two programs there.
try_programs() {
	expect "tollgate's version" 'v[0-9]* on Caddy v2.*' "$1/tollgate" version
	expect "the vault's version" 'tollgate-vault version v[0-9]*' "$1/tollgate-vault" --version
	try_gateway "$1/tollgate"
}

# release builds for this machine, once.
release() {
	[[ -d $work/dist ]] || DIST=$work/dist "$clone/release/build.sh" "linux/$(go env GOHOSTARCH)" >/dev/null
	(cd "$work/dist" && sha256sum --check --quiet SHA256SUMS)
}

step_go-install() {
	GOBIN=$PWD GOPRIVATE=${module%/*} GIT_ALLOW_PROTOCOL=file GIT_CONFIG_COUNT=1 \
		GIT_CONFIG_KEY_0=url.file://$clone.insteadOf GIT_CONFIG_VALUE_0=https://$module \
		go install "$module/cmd/...@$(git -C "$clone" rev-parse HEAD)"
	try_programs "$PWD"
}

step_xcaddy() {
	"$clone/xcaddy.sh" &>xcaddy.log
	try_gateway ./caddy
}

step_archive() {
	release
	tar --strip-components=1 -xzf "$work"/dist/*.tar.gz
	expect "no cgo" '*CGO_ENABLED=0*CGO_ENABLED=0*' go version -m tollgate tollgate-vault
	try_programs "$PWD"
}

step_deb() {
	release
	"$here/check-deb.sh" "$work"/dist/*.deb
}

step_image() {
	release
	"$here/check-image.sh" "$work"/dist/*.oci.tar "$clone/deploy"
}

step_examples() { "$here/check-examples.sh" "$clone/deploy"; }

# Nodes of the first release are replaced by this commit's, under load.
step_fleet() {
	git -C "$clone" archive "$first_release" | tar -x
	go build -buildvcs=false -o released ./cmd/tollgate
	go test -C "$clone" ./integration -count 1 -run '^TestAFleetIsReplacedUnderLoad$' -released "$PWD/released"
}

# Listing with -export compiles the packages and their tests, and links nothing.
step_cross() {
	for target in windows/amd64 darwin/arm64 linux/arm64; do
		CGO_ENABLED=0 GOOS=${target%/*} GOARCH=${target#*/} go list -C "$clone" -trimpath -test -export ./... >/dev/null
		echo "ok   everything compiles for $target"
	done
}

declare -A needs=([image]='umoci skopeo runc jq ip redis-server' [examples]='docker-compose kubectl kubectl-convert jq' [fleet]=redis-server)

(($#)) || set -- go-install xcaddy archive deb image examples fleet cross
for step; do
	declare -F "step_$step" >/dev/null || fail "there is no step '$step'; choose from go-install, xcaddy, archive, deb, image, examples, fleet and cross"
	[[ $step != deb && $step != image || $EUID == 0 ]] || fail "the step $step needs root"
	for program in ${needs[$step]-}; do
		command -v "$program" >/dev/null || fail "the step $step needs $program; docs/testing.md says where to get it"
	done
done

work=$(mktemp -d)
clone=$work/clone
server=
finish() {
	(($? == 0)) || find "$PWD" -maxdepth 1 -path "$work/*.log" -exec tail -v -n 20 {} + >&2
	[[ -z $server ]] || kill "$server" || true
	rm -rf "$work"
}
trap finish EXIT
git clone --quiet "$here/.." "$clone"

for step; do
	echo "== $step"
	cd "$(mktemp -d -p "$work")"
	"step_$step"
done
echo "passed: $*"

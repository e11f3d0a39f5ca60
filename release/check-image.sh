#!/usr/bin/env bash
# Unpacks an image with umoci and runs it with runc: as the image's user, with no capability,
# and on a read-only root with only /data writable. check.sh runs this as root, in an empty
# directory. The check has its own processes, mounts and network.
set -euo pipefail
shopt -s inherit_errexit
# shellcheck source=release/check-lib.sh
. "$(dirname "${BASH_SOURCE[0]}")/check-lib.sh"

archive=${1:?give an image archive} deploy=${2:?give the deploy directory}
(($$ == 1)) || exec unshare --mount --net --pid --kill-child --mount-proc "$BASH" "$0" "$@"
ip link set lo up

expect "skopeo reads it as an OCI archive" '*"org.opencontainers.image.version": "[0-9]*' skopeo inspect "oci-archive:$archive"
expect "skopeo reads it as a Docker archive" '' skopeo --insecure-policy copy --quiet "docker-archive:$archive" dir:as-docker
skopeo --insecure-policy copy --quiet "oci-archive:$archive" oci:layout:image
umoci unpack --image layout:image bundle
mv bundle/config.json image.json
rootfs=$PWD/bundle/rootfs
expect "it has certificate authorities" '1[0-9][0-9]' grep -c 'BEGIN CERTIFICATE' "$rootfs/etc/ssl/certs/ca-certificates.crt"
expect "it has the libraries' licenses" '*caddyserver/caddy*' grep '^====' "$rootfs/usr/share/doc/tollgate/THIRD-PARTY.txt"

runc() { command runc --root "$PWD/runc" "$@"; }
printf '127.0.0.1 localhost app tollgate-redis\n' >hosts
mkdir -m755 secrets
declare -A pid
remove_containers() { for name in "${!pid[@]}"; do runc delete --force "$name"; done; }
trap remove_containers EXIT

# start <name> <directory for /etc/tollgate> [<argument>...] runs a container on <name>.data, which
# begins as the image's /data. User, environment, directory and entry point are the image's.
start() {
	[[ -d $1.data ]] || cp -a "$rootfs/data" "$1.data"
	mkdir -p "$1.bundle"
	jq --arg rootfs "$rootfs" --arg here "$PWD" --arg name "$1" --arg conf "$2" '
		def bind(from; to; mode): {source: from, destination: to, type: "bind", options: ["bind", mode]};
		.root = {path: $rootfs, readonly: true}
		| .process |= (.terminal = false | .capabilities = {} | .noNewPrivileges = true | .env += ["CADDY_ADMIN=unix//data/admin.sock"])
		| if $ARGS.positional != [] then .process.args = $ARGS.positional else . end
		| .linux.namespaces |= map(select(.type != "network"))
		| .mounts |= map(select(.destination == "/proc" or .destination == "/dev")) + [
			bind("\($here)/\($name).data"; "/data"; "rw"), bind($conf; "/etc/tollgate"; "ro"),
			bind("\($here)/hosts"; "/etc/hosts"; "ro"), bind("\($here)/secrets"; "/run/secrets/tollgate"; "ro")]
	' image.json --args -- "${@:3}" >"$1.bundle/config.json"
	: >"$1.log"
	runc run --bundle "$1.bundle" "$1" </dev/null &>>"$1.log" &
	pid[$1]=$!
	await grep -qE 'serving initial configuration|Server address|the vault is serving' "$1.log"
}

# stop <name> fails unless SIGTERM ends the container with status 0.
stop() {
	runc kill "$1" TERM
	wait "${pid[$1]}"
	unset "pid[$1]"
}

license() { runc exec gateway tollgate license "$@" --address unix//data/admin.sock; }
url=http://localhost:8080
answers() { [[ $(ask "${@:2}") == *" $1" ]]; }

start app "$rootfs/etc/tollgate" tollgate respond --listen :3000 'hello {http.request.header.X-License-Id}'

echo "-- the image's own Caddyfile"
"$rootfs/usr/bin/tollgate" license keygen --out keys &>/dev/null
install -d conf
install -m644 -t conf keys/issuer.pub "$rootfs/etc/tollgate/Caddyfile"
start gateway "$PWD/conf"
process=/proc/$(runc state gateway | jq .pid)
expect "it runs as user 65532, with no capability" $'Uid:\t65532\t65532*Gid:\t65532\t65532*CapEff:\t0000000000000000' grep -E '^(Uid|Gid|CapEff)' "$process/status"
for dir in / /tmp /etc/tollgate /usr/bin; do
	expect "$dir is read-only" '*read-only file system*' runc exec gateway tollgate license keygen --out "${dir%/}/keys"
done
main_job "$rootfs/usr/bin/tollgate" $url/
runc exec gateway tollgate reload --force --address unix//data/admin.sock &>reload.log
expect "it reloads" '*load complete*' cat gateway.log
license backup --out /data/backup.db &>backup.log
expect "it makes a backup" '65532 [1-9]*' stat -c '%u %s' gateway.data/backup.db
license revoke $license_id &>/dev/null
expect "the audit log names the user" '*revoke*tollgate*' license audit
stop gateway
expect "it has tried to write nowhere else" '' grep -iE 'read-only|permission denied' gateway.log
start gateway "$PWD/conf"
expect "a new container on the volume has the revocation" '*LICENSE_REVOKED* 403' ask --oauth2-bearer "$(issue "$rootfs/usr/bin/tollgate" keys)" $url/
stop gateway

echo "-- the vault"
echo '{"m":{"input":1000,"output":2000,"max_output":100}}' >conf/prices.json
start vault "$PWD/conf" tollgate-vault serve --dir /data/vault --prices prices.json
sponsor=$(runc exec vault tollgate-vault sponsor create --dir /data/vault)
expect "it stores a sponsor's funds" '*100*' runc exec vault tollgate-vault sponsor fund "$sponsor" 100 --dir /data/vault
stop vault

echo "-- the Compose example's Caddyfile"
rm -r gateway.data
start gateway "$deploy/compose"
expect "the health check passes" '*store*up*' license status --ready
key=$(license create --format json 2>/dev/null | jq -r .key)
expect "a created key is forwarded" 'hello *-*-*-*-* 200' ask --oauth2-bearer "$key" $url/
license export >export.jsonl 2>/dev/null
stop gateway
rm -r gateway.data
start gateway "$deploy/compose"
license import - < <(cat export.jsonl) >import.log 2>&1
expect "an export is imported from a pipe" 'hello *-*-*-*-* 200' ask --oauth2-bearer "$key" $url/
stop gateway

echo "-- the Kubernetes example's Caddyfile"
# new_pod starts on an emptyDir, which belongs to root.
new_pod() {
	rm -r gateway.data
	install -d -m2777 -g 65532 gateway.data
	start gateway "$deploy/kubernetes"
}
probe=(--header 'Host: 192.0.2.7:8080' "$url/ready")
install -m440 -g 65532 <(printf made-up-secret) secrets/secret
install -m440 -g 65532 <(printf redis://:made-up-password@tollgate-redis) secrets/redis-url
new_pod
expect "a new pod is not ready without Redis" '*not been read* 503' ask "${probe[@]}"
expect "and the health check fails" '*not ready*' license status --ready
redis-server --appendonly yes --maxmemory-policy noeviction --requirepass made-up-password &>redis.log &
await answers 200 "${probe[@]}"
key=$(license create --format json 2>/dev/null | jq -r .key)
expect "a created key is forwarded" 'hello *-*-*-*-* 200' ask --oauth2-bearer "$key" $url/
runc kill gateway TERM
await answers 503 "${probe[@]}"
expect "after SIGTERM the probe fails, and requests are still served" 'hello *-*-*-*-* 200' ask --oauth2-bearer "$key" $url/
wait "${pid[gateway]}"
new_pod
await answers 200 "${probe[@]}"
expect "the next pod has the usage" '*"used":2,*' license usage --format json
expect "and the key" 'hello *-*-*-*-* 200' ask --oauth2-bearer "$key" $url/
runc kill gateway KILL
wait "${pid[gateway]}" || true
start gateway "$deploy/kubernetes"
await answers 200 "${probe[@]}"
expect "a container that is killed in its pod loses no usage" '*"used":3,"unaccounted":0,*' license usage --format json
stop gateway

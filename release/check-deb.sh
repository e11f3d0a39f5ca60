#!/usr/bin/env bash
# Installs a Debian package, sets it up as docs/install.md says, and upgrades and
# purges it. check.sh runs this as root, in an empty directory.
#
# The machine is left as it was: the check has its own processes and network,
# and throwaway layers over the system's directories. No systemd runs there, so
# `run_unit` stands in for it, without the units' sandbox and limits.
set -euo pipefail
shopt -s inherit_errexit
# shellcheck source=release/check-lib.sh
. "$(dirname "${BASH_SOURCE[0]}")/check-lib.sh"

deb=${1:?give a .deb file}
if (($$ != 1)); then
	[[ -L /lib ]] || fail "this needs a system on which /lib is a link into /usr"
	! dpkg -s tollgate &>/dev/null || fail "this needs a machine without the tollgate package"
	exec unshare --mount --net --pid --kill-child --mount-proc "$BASH" "$0" "$deb"
fi
mkdir layers
mount -t tmpfs tmpfs layers
for dir in etc usr var; do
	mkdir layers/$dir layers/$dir.work
	mount -t overlay overlay -o "lowerdir=/$dir,upperdir=$PWD/layers/$dir,workdir=$PWD/layers/$dir.work" /$dir
done
mount -t tmpfs -o mode=755 tmpfs /run
ip link set lo up

# setting <unit> <name> prints each value that the unit and its drop-ins give.
setting() {
	(
		shopt -s nullglob
		sed -n "s/^$2=//p" "/lib/systemd/system/$1.service" "/etc/systemd/system/$1.service.d"/*.conf
	)
}

# run_unit <unit> ExecStart|ExecReload becomes that line's command, with the
# unit's user, directories, credentials and environment.
run_unit() {
	local unit=$1 user group kind dir credential file
	user=$(setting "$unit" User) group=$(setting "$unit" Group)
	for kind in Runtime:/run State:/var/lib Logs:/var/log; do
		dir=$(setting "$unit" "${kind%:*}Directory")
		[[ $dir ]] || continue
		dir=${kind#*:}/$dir
		mkdir -p "$dir"
		chmod "$(setting "$unit" "${kind%:*}DirectoryMode")" "$dir"
		[[ $(stat -c %U:%G "$dir") == "$user:$group" ]] || chown -R "$user:$group" "$dir"
	done
	local -a environment=(PATH=/usr/bin "MAINPID=${pid[$unit]-}" "CREDENTIALS_DIRECTORY=/run/credentials/$unit")
	for credential in $(setting "$unit" LoadCredential); do
		install -D -m400 -o "$user" "${credential#*:}" "/run/credentials/$unit/${credential%%:*}"
	done
	mapfile -t -O 3 environment < <(
		setting "$unit" Environment | xargs -rn1
		file=$(setting "$unit" EnvironmentFile)
		[[ ! -e ${file#-} ]] || cat "${file#-}"
	)
	umask "$(setting "$unit" UMask)"
	cd "/$(setting "$unit" WorkingDirectory)"
	exec setpriv --reuid "$user" --regid "$group" --init-groups --no-new-privs \
		env -i "${environment[@]}" sh -c "exec $(setting "$unit" "$2")"
}

declare -A pid
start() {
	: >"$1.log"
	run_unit "$1" ExecStart &>>"$1.log" &
	pid[$1]=$!
	await grep -qE 'serving initial configuration|the vault is serving' "$1.log"
}
reload() { (run_unit "$1" ExecReload) &>>"$1.log"; }
stop() {
	kill "${pid[$1]}"
	wait "${pid[$1]}"
}

# connect <user> <socket> prints curl's status, which is 7 if it cannot connect.
connect() {
	runuser -u "$1" -- curl -q --silent --output /dev/null --unix-socket "$2" http://localhost/
	echo $?
}

dpkg --install "$deb" &>dpkg.log
expect "systemd finds no fault in the units" '' systemd-analyze verify /lib/systemd/system/tollgate{,-vault}.service

provider_key='made-up-provider-key-0123456789'
cat >upstreams <<END
{
	admin off
}
:3000 {
	$application
}
:3001 {
	@stranger not header Authorization "Bearer $provider_key"
	respond @stranger 401
	header Content-Type application/json
	respond /v1/models \`{"data":[{"id":"m"}]}\`
	respond \`{"model":"m","usage":{"prompt_tokens":10,"completion_tokens":5}}\`
}
END
XDG_DATA_HOME=$PWD XDG_CONFIG_HOME=$PWD tollgate run --config upstreams --adapter caddyfile &>upstreams.log &
await grep -q 'serving initial configuration' upstreams.log

# The gateway, on the Caddyfile as it is shipped.
tollgate license keygen --out keys &>/dev/null
install -m644 keys/issuer.pub /etc/tollgate/
start tollgate
main_job tollgate http://localhost:8080/
admin=/run/tollgate/admin.sock
expect "the gateway's admin endpoint has no port" ' 000' ask http://localhost:2019/
expect "it is closed to the vault's user" 7 connect tollgate-vault $admin

# The vault, with a key from a credential.
vault=/var/lib/tollgate-vault
echo '{"m":{"input":1000,"output":2000,"max_output":100}}' >/etc/tollgate-vault/prices.json
start tollgate-vault
sponsor=$(tollgate-vault sponsor create --dir $vault)
tollgate-vault sponsor fund "$sponsor" 100 --dir $vault >/dev/null
install -m600 <(echo "$provider_key") /etc/tollgate-vault/openai.key
install -Dm644 /dev/stdin /etc/systemd/system/tollgate-vault.service.d/override.conf <<END
[Service]
LoadCredential=openai:/etc/tollgate-vault/openai.key
Environment="VAULT_FLAGS=--key-file sponsor=$sponsor,provider=openai,file=openai,base-url=http://127.0.0.1:3001"
END
stop tollgate-vault
start tollgate-vault
sed -i "s/# sponsor <name>/sponsor $sponsor/; s/# budget/budget/; s|localhost:3000|unix/$vault/proxy.sock|" /etc/tollgate/Caddyfile
reload tollgate

key=$(issue tollgate keys)
chat() { ask --oauth2-bearer "$key" --json '{"model":"m","messages":[]}' http://localhost:8080/v1/chat/completions; }
expect "after a reload, a call goes through the vault" '*prompt_tokens* 200' chat
reload tollgate-vault
await grep -q 'the prices were read again' tollgate-vault.log
expect "the gateway's user reaches proxy.sock after the vault's reload" 0 connect tollgate $vault/proxy.sock
expect "it does not reach admin.sock" 7 connect tollgate $vault/admin.sock
expect "it cannot read the audit log" '*Permission denied' runuser -u tollgate -- cat $vault/audit.log
expect "another user does not reach proxy.sock" 7 connect nobody $vault/proxy.sock

tollgate license revoke $license_id --address unix/$admin &>/dev/null
stop tollgate
stop tollgate-vault
cp /etc/tollgate/Caddyfile edited

# expect_data <event> starts both services, and looks for what they had stored.
expect_data() {
	start tollgate-vault
	start tollgate
	expect "$1 keeps the revocation" '*LICENSE_REVOKED* 403' chat
	expect "$1 keeps the spending" '*"spent_usd":*0.02*' tollgate-vault sponsor show "$sponsor" --dir $vault --format json
	stop tollgate
	stop tollgate-vault
}

dpkg --install "$deb" &>>dpkg.log
expect "an upgrade keeps the edited Caddyfile" '' cmp edited /etc/tollgate/Caddyfile
expect_data "an upgrade"

dpkg --remove tollgate &>>dpkg.log
expect "removal keeps the edited Caddyfile" '' cmp edited /etc/tollgate/Caddyfile
dpkg --purge tollgate &>>dpkg.log
expect "a purge leaves no program" '' find /usr/bin -name 'tollgate*'
dpkg --install "$deb" &>>dpkg.log
cp edited /etc/tollgate/Caddyfile
expect_data "a purge"

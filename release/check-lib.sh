# shellcheck shell=bash
# What check.sh and the scripts of its steps share.

fail() {
	echo "FAILED: $*" >&2
	exit 1
}

# expect <what> <pattern> <command>... passes if the command's output matches.
expect() {
	local what=$1 pattern=$2 got
	got=$("${@:3}" 2>&1) || true
	# shellcheck disable=SC2053 # it is a pattern
	[[ $got == $pattern ]] || fail "$what: got '$got', want '$pattern'"
	echo "ok   $what"
}

# await <command>... repeats it until it succeeds, for up to a minute.
await() {
	local deadline=$((SECONDS + 60))
	until "$@" &>/dev/null; do
		((SECONDS < deadline)) || fail "gave up waiting for: $*"
		sleep 0.1
	done
}

# ask <curl arguments>... prints an answer's body and then its status.
ask() { curl -q --silent --noproxy '*' --max-time 30 --write-out ' %{http_code}' "$@"; }

license_id=6b1f0c1e-52a7-4c0b-9d55-0e8f3a7c2d41

# issue <program> <directory> prints a key signed by the issuer there.
issue() { "$1" license issue --key "$2/issuer.key" --product acme --id "$license_id" --expires 1d 2>/dev/null; }

# The application's answer, as a Caddyfile line.
# shellcheck disable=SC2034 # the scripts use it
application='respond "hello {header.X-License-Id}"'

# main_job <program> <curl arguments>... tries a gateway that trusts ./keys.
main_job() {
	"$1" license keygen --out other-keys &>/dev/null
	expect "no key is denied" '*MISSING_LICENSE* 401' ask "${@:2}"
	expect "another issuer's key is denied" '*INVALID_LICENSE* 403' ask "${@:2}" --oauth2-bearer "$(issue "$1" other-keys)"
	expect "an issued key is forwarded" "hello $license_id 200" ask "${@:2}" --oauth2-bearer "$(issue "$1" keys)"
}

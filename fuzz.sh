#!/bin/sh
# Runs each fuzz target in turn, and names those that failed. Go saves a failing
# input under the package's testdata/fuzz, where it becomes a test.
#
#	./fuzz.sh                      # two minutes each
#	./fuzz.sh 10m ./verify/...     # another time, and some packages
set -eu
cd "$(dirname "$0")"
time=${1:-2m}
[ $# -eq 0 ] || shift
[ $# -gt 0 ] || set -- ./...

failed=
packages=$(go list "$@")
for package in $packages; do
	for target in $(find "$(go list -f '{{.Dir}}' "$package")" -maxdepth 1 -name '*_test.go' -exec sed -n 's/^func \(Fuzz[A-Za-z0-9]*\)(.*/\1/p' {} +); do
		echo "== $package $target"
		go test "$package" -run '^$' -fuzz "^$target\$" -fuzztime "$time" -fuzzminimizetime 2s || failed="$failed $package:$target"
	done
done
[ -z "$failed" ] || {
	echo "FAILED:$failed" >&2
	exit 1
}

#!/usr/bin/env bash
# Prints the license and notice files of all that is linked in, for $GOOS and $GOARCH.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
export LC_ALL=C CGO_ENABLED=0

{
	echo "Go $(go env GOROOT)"
	go list -deps -f '{{with .Module}}{{if not .Main}}{{.Path}}@{{.Version}} {{.Dir}}{{end}}{{end}}' ./cmd/tollgate ./cmd/tollgate-vault
} | sort -u | while read -r module dir; do
	find "$dir/" -maxdepth 1 -type f \( -iname 'licen[cs]e*' -o -iname 'copying*' -o -iname 'notice*' \) ! -name '*.go' |
		sort | while read -r file; do
		printf '==== %s: %s\n\n%s\n\n' "$module" "${file##*/}" "$(<"$file")"
	done
done

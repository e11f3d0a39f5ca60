#!/usr/bin/env bash
# Reads the examples in deploy/ with Compose's and Kubernetes' own tools, which here need
# no daemon and no cluster. check.sh runs this in an empty directory.
set -euo pipefail
shopt -s inherit_errexit
# shellcheck source=release/check-lib.sh
. "$(dirname "${BASH_SOURCE[0]}")/check-lib.sh"

cp -r "${1:?give the deploy directory}"/{compose,kubernetes} .
export KUBECONFIG=/dev/null

docker-compose --file compose/compose.yaml config --format json >compose.json
expect "Compose accepts its example, with a read-only root" true jq .services.gateway.read_only compose.json

printf 'secret=made-up\nredis-url=redis://:made-up@tollgate-redis\n' >kubernetes/gateway.env
echo REDIS_PASSWORD=made-up >kubernetes/redis.env
mkdir objects
kubectl kustomize kubernetes --output objects

# fields prints the path of each value in a JSON object.
fields() { jq -r 'paths(type != "object" and type != "array") | join(".")' | sort; }

# unknown_fields <file> prints those that are gone once Kubernetes' own types have held the object.
unknown_fields() {
	kubectl annotate --local --filename "$1" --output json checked- >given.json
	kubectl-convert --local --validate=false --filename "$1" --output-version "$(jq -r .apiVersion given.json)" --output json >typed.json
	comm -23 <(fields <given.json) <(fields <typed.json)
}

for object in objects/*; do
	expect "Kubernetes knows each field of ${object#*/}" '' unknown_fields "$object"
done
sed s/readinessProbe/readynessProbe/ objects/*deployment* >misspelt.yaml
expect "a misspelt field would show" '*readynessProbe*' unknown_fields misspelt.yaml

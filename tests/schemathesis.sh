#!/usr/bin/env bash
# Runs schemathesis against the OpenAPI file on a running sandbox, one provider at a time, and fails
# on a server error or a reply that the file does not describe. docs/recipients/openapi.md says how to use it.
set -euo pipefail

dir=${1:?usage: tests/schemathesis.sh SANDBOX_DIR [ORG_CODE...]}
shift
# shellcheck source=/dev/null # the sandbox writes it
. "$dir/env.sh"
providers=${*:-$(jq -r '.providers[].org_code' "$dir/sandbox.json")}
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

ask() {
  curl -sS --cacert "$CA" --cert "$CERT" --key "$KEY" -H "Authorization: Bearer $token" \
    -H "x-api-tran-id: $(tran_id)" -H 'x-api-type: user-refresh' \
    "$RELAY$1?org_code=$provider&search_timestamp=0&limit=500"
}

failed=0
for provider in $providers; do
  industry=$(jq -r --arg org "$provider" '.providers[] | select(.org_code == $org).industry' "$dir/sandbox.json")
  token=$(mydata-sandbox token --dir "$dir" --provider "$provider" --scheduled | jq -r .access_token)
  mydata-relay openapi --industry "$industry" >"$work/plain.json"

  # Random values alone would all stop at the consent, so the schemas are narrowed to real ones.
  jq -r '.paths | to_entries[] | select(.value.get | tostring | contains("\"is_consent\"")).key' \
    "$work/plain.json" | while read -r list; do ask "$list"; done >"$work/lists.json"
  jq --slurpfile lists "$work/lists.json" --arg org "$provider" --arg client "$CLIENT_ID" \
    --arg secret "$CLIENT_SECRET" '
    def ago(days; format): [now - days * 86400 | strftime(format)];
    ([$lists | .. | objects | select(has("is_consent")) | to_entries[]
      | select(.key | test("_(num|id|key)$|^seqno$"))] | group_by(.key)
      | map({key: .[0].key, value: (map(.value) | unique)}) | from_entries)
    + { org_code: [$org], client_id: [$client], client_secret: [$secret], limit: ["1", "7", "500"],
        from_date: ago(25; "%Y%m%d"), to_date: ago(1; "%Y%m%d"), from_month: ago(60; "%Y%m"),
        to_month: ago(30; "%Y%m"), charge_month: ago(40; "%Y%m") } | . as $real | input
    | def narrow(name): if $real[name] then {type: "string", enum: $real[name]} else . end;
      (.paths[][].parameters[] | select(.name)) |= (.name as $name | .schema |= narrow($name))
    | (.paths[][].requestBody // empty | .. | objects | select(has("properties")).properties)
        |= with_entries(.key as $name | .value |= narrow($name))
    ' --null-input "$work/plain.json" >"$work/narrowed.json"

  (cd "$work" && schemathesis run narrowed.json --url "$RELAY" --tls-verify "$CA" \
    --request-cert "$CERT" --request-cert-key "$KEY" --max-redirects 0 \
    -H "Authorization: Bearer $token" -H "x-api-tran-id: $(tran_id)" \
    --checks not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance \
    --phases "${PHASES:-coverage,fuzzing}" --max-examples "${EXAMPLES:-20}" --seed 1) || failed=1
done
exit "$failed"

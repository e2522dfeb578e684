#!/usr/bin/env bash
# Holds a daemon to its OpenAPI document: with a client that is generated from it, and with schemathesis.
# It runs in a network namespace of its own, since generated requests make the daemon dial any address.
set -euo pipefail
cd "$(dirname "$0")/../.."
target=$(realpath -m "${CARGO_TARGET_DIR:-target}")
tools=$target/api-tools

if [ "${1:-}" != inside ]; then
  cargo build -q -p tine-cli
  [ -x "$tools/bin/schemathesis" ] || {
    python3 -m venv "$tools"
    "$tools/bin/pip" install -q 'schemathesis==4.32.*' 'openapi-python-client==0.29.*'
  }
  exec unshare --net --map-root-user "$PWD/tests/scripts/fuzz-api.sh" inside "$@"
fi

tests=$PWD/tests
document=$PWD/crates/tine-cli/openapi.json
work=$(mktemp -d)
trap 'kill $(jobs -p) 2>/dev/null; wait; rm -rf "$work"' EXIT
cd "$work"
export PATH=$tools/bin:$target/debug:$PATH TINE_HOME=$work/home NO_PROXY=127.0.0.1
ip link set lo up
tine run --listen /ip4/127.0.0.1/tcp/0 2> log &
until [ -S home/admin.sock ]; do sleep 0.1; done

openapi-python-client generate --path "$document" --meta none --output-path generated > generator.log 2>&1 ||
  { cat generator.log; exit 1; }
PYTHONPATH=$work python3 "$tests/scripts/fuzz-api/generated_client.py" home/admin.sock

python3 "$tests/scripts/fuzz-api/proxy.py" home/admin.sock 8080 &
until curl -sf http://127.0.0.1:8080/v1/health > /dev/null; do sleep 0.1; done
SCHEMATHESIS_HOOKS=$tests/scripts/fuzz-api/hooks.py schemathesis --config-file "$tests/scripts/fuzz-api/schemathesis.toml" \
  run "$document" --url http://127.0.0.1:8080 --max-examples "${2:-100}" "${@:3}"
tine check
if grep panicked log; then exit 1; fi

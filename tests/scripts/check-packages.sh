#!/usr/bin/env bash
# Uses tine as a stranger would: from its packages, and from git. It checks what is committed.
set -Eeuo pipefail
cd "$(dirname "$0")/../.."
checkout=$PWD
outside=$(mktemp -d)
trap 'rm -rf "$outside"' EXIT
trap 'echo "check-packages: line $LINENO failed: $BASH_COMMAND" >&2' ERR

cargo package --locked --workspace --exclude tine-sim
for package in "${CARGO_TARGET_DIR:-target}"/package/*.crate; do
  tar -xzf "$package" -C "$outside"
done
cd "$outside"
# One debug build directory for all four builds, so that the dependencies compile once.
export CARGO_TARGET_DIR=$outside/target CARGO_PROFILE_DEV_DEBUG=false

# The packages stand in for a registry.
for name in tine tine-feed tine-identity tine-net tine-os tine-prefix tine-proto tine-store tine-sync; do
  echo "patch.crates-io.$name.path = '$(echo "$outside/$name"-[0-9]*)'"
done > packages.toml

# Makes a project with the example as its program, and runs it. The arguments say where tine is.
use_library() {
  local project=$1 dependency=$2
  shift 2
  cargo new -q --vcs none "$project"
  printf '%s\n' "tine = $dependency" 'tokio = { version = "1", features = ["full"] }' >> "$project/Cargo.toml"
  cp tine-[0-9]*/examples/minimal.rs "$project/src/main.rs"
  local printed expected='b"ping"'
  printed=$(cargo "$@" run -q --manifest-path "$project/Cargo.toml")
  [ "$printed" = "$expected" ] || { echo "check-packages: $project printed '$printed', not '$expected'" >&2; exit 1; }
  echo "$project: a new project sends a message to a group"
}

cargo --config packages.toml install -q --debug --path tine-cli-[0-9]* --root from-packages
from-packages/bin/tine demo | tail -n 1
use_library uses-packages '"0.1"' --config packages.toml

cargo install -q --debug --locked --git "file://$checkout" tine-cli --root from-git
from-git/bin/tine demo | tail -n 1
use_library uses-git "{ git = 'file://$checkout' }"

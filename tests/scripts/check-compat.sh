#!/usr/bin/env bash
# Builds each release from git, and checks that what it wrote, says and compiles still works today.
set -euo pipefail
cd "$(dirname "$0")/../.."
checkout=$PWD
work=$(realpath -m "${CARGO_TARGET_DIR:-target}/compat")

# One commit for each format. Name some as arguments to check only those.
releases=(c3f7a4f f9a8f51)
[ $# -eq 0 ] || releases=("$@")
# What each release's README program prints.
declare -A prints=([c3f7a4f]='b"ping"b"pong"' [f9a8f51]='b"ping"')
# The first release had no identities. The second has what the tests of the first one's gaps need it to lack.
declare -A skips=(
  [c3f7a4f]='release::identities'
  [f9a8f51]='falls_back_to_shards once_it_is_upgraded ignore_a_condition'
)

# Makes a project of the release's README program and chat example, with today's library as `tine`.
copy_programs() {
  local source=$1 project=$2
  mkdir -p "$project/readme/src"
  cp -Rp "$source/examples/chat" "$project/"
  cp -p "$source/README.md" "$checkout/Cargo.lock" "$project/"
  awk '/^```$/ { inside = 0 } inside { print } /^```rust$/ { inside = 1 }' "$source/README.md" > "$project/readme/src/main.rs"
  printf '%s\n' '[package]' 'name = "readme"' 'edition = "2024"' '[dependencies]' 'tine.workspace = true' \
    'tokio = { workspace = true, features = ["rt-multi-thread"] }' > "$project/readme/Cargo.toml"
  sed -e 's|^members = .*|members = ["chat", "readme"]|' -e '/^default-members/d' -e '/^tine-.*path = /d' \
    -e "s|^tine = .*|tine = { path = '$checkout/crates/tine' }|" "$source/Cargo.toml" > "$project/Cargo.toml"
}

for release in "${releases[@]}"; do
  source=$work/$release/source project=$work/$release/programs
  export CARGO_PROFILE_DEV_DEBUG=false
  [ -d "$source" ] || { mkdir -p "$source.part" && git archive "$release" | tar -x -C "$source.part" && mv "$source.part" "$source"; }
  cargo build --locked --manifest-path "$source/Cargo.toml" --target-dir "$work/$release/target" -p tine-cli

  copy_programs "$source" "$project"
  in_project=(--manifest-path "$project/Cargo.toml" --target-dir "$work/$release/target")
  printed=$(cargo run "${in_project[@]}" -p readme | tr -d '\n')
  [ "$printed" = "${prints[$release]}" ] || { echo "the README program of $release printed '$printed', not '${prints[$release]}'" >&2; exit 1; }
  # The released chat's tests take a feature of tokio from the rest of their workspace.
  cargo test "${in_project[@]}" --workspace
  unset CARGO_PROFILE_DEV_DEBUG

  skipped=()
  for name in ${skips[$release]}; do skipped+=(--skip "$name"); done
  TINE_RELEASE=$work/$release/target/debug/tine cargo test --workspace --test e2e release:: -- --ignored "${skipped[@]}"
  echo "release $release: its homes, files, client, nodes and programs all work"
done

#!/usr/bin/env bash
# Runs each target for $1 seconds, two at a time, starting from the files of format 1 and from test vectors.
set -euo pipefail
cd "$(dirname "$0")"
samples=../tests/compatibility/format-1

mkdir -p corpus/{bundle,group,identity,link,proof,rows,wire}
cp $samples/bundle.tine corpus/bundle/
cp $samples/link.txt corpus/link/
cp $samples/*-proof.json corpus/proof/
cp $samples/frames.bin corpus/wire/
python3 - <<'END'
import json
vectors = json.load(open("../crates/tine-identity/tests/identity.json"))
open("corpus/identity/words", "w").write(vectors["words"])
open("corpus/identity/root", "wb").write(bytes.fromhex(vectors["root_entries"][0]))
open("corpus/identity/roster", "wb").write(bytes.fromhex(vectors["roster_entry"]))
vectors = json.load(open("../crates/tine-identity/tests/group.json"))
for index, entry in enumerate(vectors["entries"]):
    open(f"corpus/group/{index}", "wb").write(bytes.fromhex(entry))
END
cp samples/* corpus/proof/
cp ../Cargo.lock .

# The workspace forbids unsafe code, so the address sanitizer, which needs nightly, would add little.
cargo fuzz build --sanitizer none
printf '%s\n' bundle file group host identity link proof rows wire | xargs -P 2 -I {} bash -c \
  "set -o pipefail; cargo fuzz run --sanitizer none {} -- -max_total_time=$1 -timeout=10 2>&1 | tail -n 3 | sed 's/^/{}: /'"

# All that CI checks.
ci: fmt clippy doc test test-logrotate test-page test-shared
    tests/scripts/breakages.py --check
    tests/scripts/import-circles.py

fmt:
    cargo fmt --all --check

clippy:
    cargo clippy --locked --workspace --all-targets -- -D warnings

doc:
    RUSTDOCFLAGS="-D warnings" cargo doc --locked --workspace --no-deps

test:
    cargo test --workspace

# The page's types and format, and its tests in a real browser. Needs Node.js 20 and chromium.
test-page:
    cargo build --workspace
    cd tests/browser && npm ci --no-audit --no-fund && npm test

# Pictures of every view of the page: light, dark and at a phone's width.
screenshots folder:
    cargo build --workspace
    npm ci --prefix tests/browser --no-audit --no-fund
    node tests/browser/screenshots.js {{ quote(folder) }}

# The tests that read other projects' vectors, if that folder exists.
test-shared folder=env("TINE_SHARED", "../shared"):
    if [ -d {{ quote(folder) }} ]; then TINE_SHARED="$(realpath {{ quote(folder) }})" cargo test --workspace --tests -- --ignored shared_; fi

# Many more simulated networks than CI runs.
simulate seeds="0..20000":
    TINE_SEEDS={{ seeds }} TINE_SLEEP_SEEDS=500 cargo test --profile simulate -p tine-sync --test sim -- chaos files:: crowds::a_crowd

# Many more stories of whole nodes than CI plays.
simulate-nodes seeds="0..5000":
    cargo run --profile simulate -p tine-sim {{ seeds }}

# Breaks the code in one way for each promise of the two simulators, and finds a seed that notices.
breakages:
    tests/scripts/breakages.py

# Builds each release from git, and uses its homes, files, client, nodes and programs with today's.
check-compat:
    tests/scripts/check-compat.sh

# Compares the public API of the two libraries with the last release. Installing the tool takes about ten minutes.
check-semver:
    cargo semver-checks --version || cargo install --locked cargo-semver-checks
    cargo semver-checks --baseline-rev f9a8f51 --release-type minor --default-features -p tine -p tine-prefix

# How fast a proof spreads, simulated and real.
measure-gossip:
    cargo test --release -p tine-sync --test sim measure -- --ignored --nocapture
    for run in 1 2 3 4 5 6 7 8 9; do cargo test -q --release -p tine --test node thirty_two -- --nocapture | grep after; done

# A light node's waking, and its traffic among a thousand and a million authors. Needs root, ip and nft.
measure-light seconds="720":
    TINE_ROUND_TRIP=500 cargo test --release -p tine-cli --test e2e wakes_in_under -- --nocapture
    TINE_LIGHT_SECONDS={{ seconds }} cargo test --release -p tine-cli --test e2e million:: -- --ignored --nocapture

# mDNS, NATs, a partition and packet loss, in network namespaces. Needs root, ip and nft.
test-netns:
    cargo test --release -p tine-cli --test e2e netns:: -- --ignored --nocapture --test-threads 1

# Real file systems: full, failing, rolled back or forgetful. Needs root, loop devices, mkfs.ext4, mkfs.btrfs and unionfs-fuse.
test-device:
    cargo test --workspace --test e2e -- --ignored device:: file_systems::

# `append --follow` under each option of the real logrotate. Needs logrotate and xz.
test-logrotate:
    cargo test --workspace --test e2e logrotate:: -- --ignored

# Builds the packages, and uses them, and the git repository, from outside the checkout.
check-packages:
    tests/scripts/check-packages.sh

# Kills a daemon in mid-append many more times than CI does.
test-kills count="200":
    TINE_KILLS={{ count }} cargo test --release -p tine-cli --test e2e killed_in_mid_append -- --nocapture

# 10,000 feeds and 20 peers with churn, under 256 file descriptors.
soak seconds="480":
    TINE_SOAK_SECONDS={{ seconds }} cargo test --release -p tine-cli --test e2e soak:: -- --ignored --nocapture

# Runs each fuzz target for a while. Needs `cargo install cargo-fuzz`.
fuzz seconds="150":
    fuzz/run.sh {{ seconds }}

# Writes openapi.json again, from the types of the handlers.
openapi:
    TINE_WRITE_OPENAPI=1 cargo test --workspace --test e2e the_committed_document

# Runs schemathesis, and a generated client, against the OpenAPI document. Needs pip, unshare and ip.
fuzz-api examples="100":
    tests/scripts/fuzz-api.sh {{ examples }}

# Benchmarks. To run other systems beside them: just bench --hypercore FOLDER --iroh FOLDER
[positional-arguments]
bench *args:
    cargo build --release -p tine-cli -p tine-bench
    "${CARGO_TARGET_DIR:-target}/release/tine-bench" "$@"

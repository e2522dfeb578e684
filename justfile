# All that CI checks.
ci: fmt clippy doc test test-shared

fmt:
    cargo fmt --all --check

clippy:
    cargo clippy --locked --workspace --all-targets -- -D warnings

doc:
    RUSTDOCFLAGS="-D warnings" cargo doc --locked --workspace --no-deps

test:
    cargo test --workspace

# The tests that read other projects' vectors, if that folder exists.
test-shared folder=env("TINE_SHARED", "../shared"):
    if [ -d {{ quote(folder) }} ]; then TINE_SHARED="$(realpath {{ quote(folder) }})" cargo test --workspace --tests -- --ignored shared_; fi

# Many more simulated networks than CI runs.
simulate seeds="0..5000":
    TINE_SEEDS={{ seeds }} cargo test --release -p tine-sync --test sim chaos

# How fast a proof spreads, simulated and real.
measure-gossip:
    cargo test --release -p tine-sync --test sim measure -- --ignored --nocapture
    for run in 1 2 3 4 5 6 7 8 9; do cargo test -q --release -p tine --test node thirty_two -- --nocapture | grep after; done

# mDNS, NATs, a partition and packet loss, in network namespaces. Needs root, ip and nft.
test-netns:
    cargo test --release -p tine-cli --test e2e netns:: -- --ignored --nocapture --test-threads 1

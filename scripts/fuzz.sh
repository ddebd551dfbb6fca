#!/bin/bash
# usage: scripts/fuzz.sh [TARGET...]
#
# Fuzzes the parsers of on-disk bytes, one layer at a time: member, store, index and fs.
# An input that fails is kept in fuzz/artifacts.
#
# Settings: DURATION (seconds for each target, 300).
set -euo pipefail
# shellcheck source=scripts/lib.sh
source "$(dirname "$0")/lib.sh"
cd "$ROOT"

(($#)) || set -- member store index fs
for target; do
    [[ -f fuzz/targets/$target.rs ]] || die "there is no target '$target'. Choose from: member store index fs"
done
install_packages g++
command -v cargo-fuzz >/dev/null || install_crate cargo-fuzz 0.13.2

for target; do
    export HADAFS_FUZZ_CORPUS=$ROOT/fuzz/corpus/$target
    mkdir -p "$HADAFS_FUZZ_CORPUS"
    # The parsers have no unsafe code, so they need no sanitizer, and that lets stable Rust build them.
    cargo fuzz run --sanitizer none --debug-assertions --codegen-units 16 "$target" -- \
        -max_total_time="${DURATION:-300}" -timeout=10 -rss_limit_mb=512 -max_len=16384 \
        -verbosity=0 -print_funcs=0 -print_final_stats=1
    echo "ok $target"
done

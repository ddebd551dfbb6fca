#!/bin/bash
# usage: scripts/test.sh [NAME...]
#
# Installs what the tests need and runs them: "cargo test", then each tests/shell/NAME.sh on real mounts.
# With NAMEs, runs only those; "cargo" names the Rust tests.
#
# Settings: JOBS (shell tests at once, 2), VERBOSE (show the output of tests that pass),
# HADAFS (a binary to test in place of the release build).
set -euo pipefail
# shellcheck source=scripts/lib.sh
source "$(dirname "$0")/lib.sh"
if [[ ${HADAFS:-} ]]; then HADAFS=$(realpath "$HADAFS"); fi
cd "$ROOT"

# Every shell test, the longest first by its "# seconds:" line, so that the jobs end together.
shell_tests() {
    local file
    for file in tests/shell/*.sh; do
        [[ $file != */lib.sh ]] || continue
        echo "$(awk '/^# seconds: / { n = $3 } END { print n ? n : 30 }' "$file") $(basename "$file" .sh)"
    done | sort -rn | cut -d' ' -f2
}

with_cargo=
names=()
for name; do
    name=$(basename "$name" .sh)
    if [[ $name == cargo ]]; then
        with_cargo=yes
    elif [[ $name != lib && -f tests/shell/$name.sh ]]; then
        names+=("$name")
    else
        die "there is no test '$name'. Choose from: cargo $(shell_tests | sort | xargs)"
    fi
done
if (($# == 0)); then
    with_cargo=yes
    mapfile -t names < <(shell_tests)
fi

# is_used WORD: whether a chosen test mentions it. Slow installs wait until one does.
is_used() {
    local name
    for name in "${names[@]}"; do
        if grep -qw -- "$1" "tests/shell/$name.sh"; then return; fi
    done
    return 1
}

require_fuse
require_root "to install packages and to mount filesystems and loop devices"
install_packages acl attr bindfs e2fsprogs fio fuse3 gcc git jq libacl1-dev libc6-dev make pkg-config \
    python3 qemu-utils rsync sqlite3 strace xfsprogs xxhash
build_release
if is_used flaky; then build_flaky_disk; fi
if is_used pjdfstest; then install_crate pjdfstest 0.2.2; fi
if is_used fsx; then install_crate fsx 0.3.2; fi
if is_used HADAFS_V1; then build_version_1; fi
if is_used in-vm; then tests/rigs/in-vm --prepare; fi

logs=$(mktemp -d)
declare -A running=() started=()
trap 'kill "${!running[@]}" 2>/dev/null || true; wait; rm -rf "$logs"' EXIT
passed=0
failed=0
failures=()

if [[ $with_cargo ]]; then
    status=0
    cargo test --locked --no-fail-fast 2>&1 | tee "$logs/cargo" || status=$?
    read -r passed failed < <(awk '/^test result:/ { p += $4; f += $6 } END { print p + 0, f + 0 }' "$logs/cargo")
    if ((status != 0)); then
        failures+=(cargo)
        # A build error or an abort leaves no count.
        ((failed > 0)) || failed=1
    fi
fi

finish_one() {
    local pid name status=0
    wait -n -p pid "${!running[@]}" || status=$?
    name=${running[$pid]}
    unset "running[$pid]"
    if ((status == 0)); then
        passed=$((passed + 1))
        printf 'ok     %s (%d s)\n' "$name" $((SECONDS - started[$name]))
    else
        failed=$((failed + 1))
        failures+=("$name")
        printf 'FAILED %s (%d s)\n' "$name" $((SECONDS - started[$name]))
    fi
    if [[ $status != 0 || ${VERBOSE:-} ]]; then
        sed 's/^/       /' "$logs/$name"
    else
        sed -n 's/^measured: /       /p' "$logs/$name"
    fi
}

for name in "${names[@]}"; do
    if ((${#running[@]} >= ${JOBS:-2})); then finish_one; fi
    bash "tests/shell/$name.sh" >"$logs/$name" 2>&1 &
    running[$!]=$name
    started[$name]=$SECONDS
done
while ((${#running[@]})); do finish_one; done

if ((failed)); then echo "To repeat the failures: scripts/test.sh ${failures[*]}"; fi
echo "$passed passed, $failed failed"
((failed == 0 && passed > 0))

# For tests that act as a machine's administrator. Source it after lib.sh: every change made here stays in the
# test's own mount namespace.
# shellcheck shell=bash

# overlay DIR...: lets the test change these system directories.
overlay() {
    local dir layer
    for dir; do
        layer=$(mktemp -d "$WORK/layer.XXX")
        mount -t tmpfs layer "$layer"
        mkdir -m 755 "$layer/upper" "$layer/work"
        mount -t overlay -o "lowerdir=$dir,upperdir=$layer/upper,workdir=$layer/work" overlay "$dir"
    done
}

# Gives the test its own /run, /etc and /var/lib, an empty fstab, and no sight of the machine's pools.
private_host() {
    local point
    { findmnt -rn -t fuse.hadafs -o TARGET || true; } | sort -r | while read -r point; do
        umount --lazy --internal-only --no-canonicalize "$(printf '%b' "$point")"
    done
    mount -t tmpfs -o mode=755 run /run
    overlay /etc /var/lib
    : >/etc/fstab
    rm -rf /var/lib/hadafs
}

# Gives it its own /dev, with no disks and no /dev/log. As on most machines, anyone may open its /dev/fuse.
private_dev() {
    local node
    mkdir "$WORK/dev"
    mount -t tmpfs -o mode=755 dev "$WORK/dev"
    for node in /dev/{null,zero,full,urandom,tty,fuse}; do cp -a "$node" "$WORK/dev"; done
    chmod 666 "$WORK/dev/fuse"
    mkdir -m 1777 "$WORK"/dev/{pts,shm}
    mount -t devpts -o newinstance,ptmxmode=666 pts "$WORK/dev/pts"
    ln -s pts/ptmx /proc/self/fd "$WORK/dev"
    ln -s fd/0 "$WORK/dev/stdin"
    ln -s fd/1 "$WORK/dev/stdout"
    ln -s fd/2 "$WORK/dev/stderr"
    mount --move "$WORK/dev" /dev
}

# Puts the binary where "cargo install --root /usr/local" would, which any user can reach.
install_binary() {
    overlay /usr/local/bin
    install "$HADAFS" /usr/local/bin/hadafs
    HADAFS=/usr/local/bin/hadafs
}

# Adds the links that the package has.
install_helpers() {
    local helper
    overlay /usr/sbin
    for helper in mount.hadafs mount.fuse.hadafs umount.fuse.hadafs; do ln -sf "$HADAFS" "/usr/sbin/$helper"; done
}

# as_user UID COMMAND...: runs it with an empty environment.
as_user() { setpriv --reuid "$1" --regid "$1" --clear-groups env -i "${@:2}"; }

# readme_commands: those that the README shows under "To use it".
readme_commands() {
    awk '/^To use it/ { is_wanted = 1 } is_wanted && /^```$/ { exit } is_command { print } is_wanted && /^```sh/ { is_command = 1 }' \
        "$ROOT/README.md" | grep .
}

# guide_commands HEADING...: the commands that docs/guide.md shows under these second-level headings.
guide_commands() {
    local heading
    for heading; do
        awk -v heading="## $heading" '
            /^## / { is_wanted = $0 == heading }
            /^```/ { is_command = $0 == "```sh"; next }
            is_wanted && is_command { print; lines++ }
            END { exit !lines }' "$ROOT/docs/guide.md" || fail "the guide has no commands under '$heading'"
    done
}

# follow_guide HEADING...: runs them as written.
follow_guide() {
    local commands
    commands=$(guide_commands "$@")
    bash -euo pipefail -xc "$commands"
}

# What the frozen pools in tests/pools are compared by.
# shellcheck shell=bash

# manifest DIR: every name in it with its type, mode, owner, time, links, size, attributes and contents.
manifest() (
    cd "$1" || exit
    find . -printf '%p|%y|%m|%U:%G|%T@|%l' \( -type d -printf '\n' -o -printf '|%n|%s\n' \) | sort
    find . -type c -print0 | sort -z | xargs -0 stat -c '%n %t:%T'
    find . -print0 | sort -z | xargs -0 getfattr -h -d -m - -e hex
    find . -type f -print0 | sort -z | xargs -0 sha256sum
)

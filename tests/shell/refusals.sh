#!/bin/bash
# Directories that cannot make or mount a pool are refused, with a reason, before anything is written.
# seconds: 2
# shellcheck source=tests/shell/lib.sh
source "$(dirname "$0")/lib.sh"

# refused PATTERN COMMAND...
refused() {
    local before
    before=$(fingerprint "$top")
    assert_fails "$@"
    assert_eq "$(fingerprint "$top")" "$before" "the fingerprint after: ${*:2}"
}

new_members 13
all=("${MEMBERS[@]}")
MEMBERS=("${all[@]:0:6}")
top=${all[0]%/*}
ln -s m0 "$top/link"

step create
refused '3 directories.*2\+2 to 10\+2' hadafs create "${all[@]:0:3}"
refused '13 directories.*2\+2 to 10\+2' hadafs create --data 11 "${all[@]}"
refused '2\+3 to 6\+3' hadafs create --data 7 --parity 3 "${all[@]:0:10}"
refused '2\+4 to 5\+4' hadafs create --data 6 --parity 4 "${all[@]:0:10}"
refused '5\+2 needs 7 members' hadafs create --data 5 "${all[@]:0:6}"
refused 'parit' hadafs create --parity 5 "${all[@]:0:8}"
refused "m0.*(twice|same)" hadafs create "${all[@]:0:5}" "${all[0]}"
refused "m0.*(twice|same)" hadafs create "${all[@]:0:5}" "$top/link/"
refused "m0.*(inside|holds)" hadafs create "${all[@]:0:5}" "${all[0]}/inner"
mount --bind "${all[0]}" "${all[12]}"
refused "(twice|same)" hadafs create "${all[@]:0:5}" "${all[12]}"
umount "${all[12]}"
echo precious >"${all[5]}/.notes"
refused "m5.*empty" hadafs create "$top/absent" "${MEMBERS[@]}"
rm "${all[5]}/.notes"

mkdir "${all[5]}/lost+found"
create_pool
refused "m0.*(empty|already)" hadafs create "${MEMBERS[@]}"

step mount
refused 'inside|holds' hadafs mount "${MEMBERS[@]}" "$top"
refused 'inside|holds|member' hadafs mount "${MEMBERS[@]}" "${MEMBERS[2]}"
refused 'inside|holds' hadafs mount "${MEMBERS[@]}" "${MEMBERS[5]}/lost+found"
refused 'inside|holds' hadafs mount "${MEMBERS[0]}" "${MEMBERS[5]}/lost+found"
refused "${all[7]}" hadafs mount "${all[7]}" "$MNT"

step "the pool is none the worse"
mount_pool
put file 1M
assert_survives expected 0 1
unmount_pool

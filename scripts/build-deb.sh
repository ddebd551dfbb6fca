#!/bin/bash
# usage: scripts/build-deb.sh [DIR]
#
# Builds the Debian package into DIR (by default target/debian) and prints its path.
#
# Settings: DEBFULLNAME and DEBEMAIL (the package's maintainer).
set -euo pipefail
# shellcheck source=scripts/lib.sh
source "$(dirname "$0")/lib.sh"
command -v dpkg-deb >/dev/null || die "dpkg-deb is missing. Build the package on Debian or a derivative."
out=$(realpath -m "${1:-$RELEASE/../debian}")
cd "$ROOT"
umask 022

# This overrides flags from anywhere else, such as target-cpu=native: the package must run on any processor.
unset HADAFS
CARGO_ENCODED_RUSTFLAGS='' build_release >&2

stage=$(mktemp -d)
trap 'rm -rf "$stage"' EXIT
chmod 755 "$stage"
usr=$stage/usr

install -D -s "$HADAFS" "$usr/bin/hadafs"
mkdir "$usr/sbin"
for helper in mount.hadafs mount.fuse.hadafs umount.fuse.hadafs; do ln -s ../bin/hadafs "$usr/sbin/$helper"; done
install -D -m 644 -t "$usr/lib/systemd/system" packaging/hadafs-scrub.{service,timer}

for section in 1 8; do install -D -m 644 -t "$usr/share/man/man$section" man/*."$section"; done
gzip -9nr "$usr/share/man"
ln -s mount.fuse.hadafs.8.gz "$usr/share/man/man8/mount.hadafs.8.gz"
install -D -m 644 -t "$usr/share/doc/hadafs/docs" docs/*.*
install -m 644 README.md "$usr/share/doc/hadafs"
install -m 644 LICENSE "$usr/share/doc/hadafs/copyright"

completion() { "$HADAFS" completions "$1" | install -D -m 644 /dev/stdin "$usr/share/$2"; }
completion bash bash-completion/completions/hadafs
completion zsh zsh/vendor-completions/_hadafs
completion fish fish/vendor_completions.d/hadafs.fish

version=$("$HADAFS" --version | cut -d' ' -f2)
architecture=$(dpkg --print-architecture)
control=$(<packaging/control)
control=${control/@VERSION@/$version}
control=${control/@ARCHITECTURE@/$architecture}
control=${control/@MAINTAINER@/"${DEBFULLNAME:-hadafs} <${DEBEMAIL:-root@localhost}>"}
control=${control/@SIZE@/$(du -sk "$usr" | cut -f1)}
control=${control/@GLIBC@/$(objdump -p "$HADAFS" | sed -n 's/.* GLIBC_\([0-9.]*\)$/\1/p' | sort -V | tail -n 1)}
install -D -t "$stage/DEBIAN" packaging/{postinst,prerm,postrm}
echo "$control" >"$stage/DEBIAN/control"
(cd "$stage" && find usr -type f -print0 | sort -z | xargs -0 md5sum >DEBIAN/md5sums)

package=$out/hadafs_${version}_$architecture.deb
mkdir -p "$out"
dpkg-deb --root-owner-group --build "$stage" "$package" >&2
echo "$package"

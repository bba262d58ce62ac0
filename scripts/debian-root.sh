#!/bin/sh
# Run a command on a copy of this checkout inside Debian unstable, which has an official
# DOLFINx 0.11 on Open MPI. Needs root and debootstrap. The root is kept in $DEBIAN_ROOT.
set -eu
root=${DEBIAN_ROOT:-${TMPDIR:-/tmp}/vardisc-debian-sid}

inside() {
    # The private mount namespace takes the mounts away again, however the command ends.
    unshare --mount --propagation private sh -ec '
        root=$1; shift
        mount -t proc proc "$root/proc"
        mount --rbind /dev "$root/dev"
        mount --rbind /sys "$root/sys"
        exec chroot "$root" env -i HOME=/root LANG=C.UTF-8 PATH=/usr/sbin:/usr/bin \
            DEBIAN_FRONTEND=noninteractive PIP_CERT=/etc/host-ca.crt \
            OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 "$@"' sh "$root" "$@"
}

if [ ! -e "$root/.bootstrapped" ]; then
    debootstrap --variant=minbase sid "$root"
    touch "$root/.bootstrapped"
fi
cp /etc/hosts /etc/resolv.conf "$root/etc/"
cp /etc/ssl/certs/ca-certificates.crt "$root/etc/host-ca.crt"
# The root uses the host's mirrors, so it takes the host's rules for their dates, if it has any.
apt-config dump Acquire::Check-Valid-Until Acquire::Check-Date >"$root/etc/apt/apt.conf.d/90host"
packages="python3-dolfinx python3-dolfinx-real python3-scipy python3-venv python3-dev gcc make"
if [ "$(cat "$root/.packages" 2>/dev/null)" != "$packages" ]; then
    inside sh -ec "apt-get update -qq; apt-get install -y -qq --no-install-recommends $packages"
    echo "$packages" >"$root/.packages"
fi

mkdir -p "$root/src"
find "$root/src" -mindepth 1 -maxdepth 1 ! -name .venv -exec rm -rf {} +
git ls-files -z --cached --others --exclude-standard |
    tar --null --ignore-failed-read -T - -cf - | tar -xf - -C "$root/src"
inside sh -ec 'cd /src; exec "$@"' sh "$@"

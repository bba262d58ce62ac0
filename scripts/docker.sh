#!/bin/sh
# Build the image and run its default command, with the results in $OUTPUT.
# Without a Docker engine this uses buildah, and needs root and debootstrap.
set -eu
mkdir -p "${OUTPUT:=output}"
output=$(cd "$OUTPUT" && pwd)

if docker info >/dev/null 2>&1; then
    docker build -f docker/Dockerfile ${BASE:+--build-arg "BASE=$BASE"} -t vardisc-dolfinx .
    exec docker run --rm --shm-size=512m --user "$(id -u):$(id -g)" -v "$output:/output" vardisc-dolfinx
fi

export BUILDAH_ISOLATION=chroot STORAGE_DRIVER=vfs
base=${BASE:-localhost/vardisc-base}
if [ -z "${BASE:-}" ] && ! buildah inspect --type image "$base" >/dev/null 2>&1; then
    # A stand-in for debian:trixie-slim that needs no image registry.
    container=$(buildah from scratch)
    root=$(buildah mount "$container")
    debootstrap --variant=minbase trixie "$root"
    install -D /etc/ssl/certs/ca-certificates.crt "$root/etc/host-ca.crt"
    buildah config --env PIP_CERT=/etc/host-ca.crt --env PATH=/usr/sbin:/usr/bin "$container"
    buildah commit --rm "$container" "$base"
fi
buildah build -f docker/Dockerfile --build-arg "BASE=$base" -t vardisc-dolfinx .
container=$(buildah from vardisc-dolfinx)
trap 'buildah rm "$container" >/dev/null' EXIT
command=$(buildah inspect --format '{{range .OCIv1.Config.Cmd}}{{.}} {{end}}' "$container")
chown 1000 "$output"
buildah run -v "$output:/output" "$container" -- $command

# The part of runtimes.sh that makes the root folders of the stand-ins for oven/bun:1, its Alpine image and its distroless one.

# Adds what the official images have to the root folder $1. $2 is the build of Bun.
add_bun() {
  install -D "$2" "$1/usr/local/bin/bun"
  # An argument that is no program goes to Bun.
  install <(echo '#!/bin/sh'; echo 'command -v "$1" > /dev/null && exec "$@"; exec bun "$@"') "$1/usr/local/bin/docker-entrypoint.sh"
  echo bun:x:1000:1000::/home/bun:/bin/sh >> "$1/etc/passwd"
  echo bun:x:1000: >> "$1/etc/group"
  install -d -m 700 -o 1000 -g 1000 "$1/home/bun"
}

# BusyBox and musl, with no glibc and no useradd. As on Alpine, root is a member of several groups.
make_alpine() {
  mkdir -p "$1"/{bin,etc,lib,root,usr/bin,srv}
  mkdir -m 1777 "$1/tmp"
  cp "$cache/busybox/bin/busybox" "$1/bin"
  chroot "$1" /bin/busybox sh -ec 'for name in $(busybox --list); do [ $name = busybox ] || busybox ln -s busybox /bin/$name; done'
  ln -s /bin/env "$1/usr/bin"
  cp --dereference /lib/ld-musl-x86_64.so.1 "$1/lib"
  cp -a "$cache"/platforms/musl/lib/* "$1/lib"
  printf '%s\n' root:x:0:0::/root:/bin/sh nobody:x:65534:65534::/:/sbin/nologin > "$1/etc/passwd"
  printf '%s\n' root:x:0:root disk:x:6:root wheel:x:10:root video:x:27:root nobody:x:65534: > "$1/etc/group"
  add_bun "$1" "$cache/platforms/musl/bun"
}

make_distroless() {
  mkdir -p "$1/etc"
  mkdir -m 1777 "$1/tmp"
  install -D "$bun" "$1/usr/local/bin/bun"
  cp --parents --dereference $(ldd "$bun" | grep -o '/\S*') "$1"
  grep -E '^(root|nobody):' "$cache/debian/etc/passwd" > "$1/etc/passwd"
  grep -E '^(root|nogroup):' "$cache/debian/etc/group" > "$1/etc/group"
}

# Makes all three in the folder given. What has to be downloaded is kept in $cache.
make_base_folders() {
  [ -d "$cache/debian" ] || mmdebstrap --quiet --variant=apt bookworm "$cache/debian"
  [ -d "$cache/busybox" ] || mmdebstrap --quiet --variant=extract --include=busybox-static bookworm "$cache/busybox"
  [ -d "$cache/platforms" ] || "$checkout/tests/release/platforms.sh" "$cache/platforms" musl
  cp -a "$cache/debian" "$1"
  add_bun "$1/debian" "$bun"
  make_alpine "$1/alpine"
  make_distroless "$1/distroless"
}

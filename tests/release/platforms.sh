#!/bin/bash
# Fetches what the other platforms need into the folder given: four more builds of Bun, runsc, an arm64 kernel, qemu,
# sshfs and systemd's NSS module. With "musl" after the folder, it fetches only Bun's build for musl.
set -euo pipefail
mkdir -p "$1"
cd "$1"

fetch() {
  mkdir -p "$1"
  tar -xzf "$(npm pack --silent "@oven/$2")" -C "$1" --strip-components=2 package/bin/bun
  chmod 755 "$1/bun"
}

fetch musl bun-linux-x64-musl@1.5.0

# Debian's C++ libraries were built for glibc, and ask its loader for a few symbols that musl lacks.
cat > musl/shim.c <<'C'
#define _GNU_SOURCE
#include <sys/random.h>
#include <time.h>
char __libc_single_threaded;
unsigned __cpu_model[4];
int __cpu_indicator_init(void) { return 0; }
int _dl_find_object(void *address, void *result) { return -1; }
int __cxa_thread_atexit_impl(void *destructor, void *object, void *module) { return 0; }
unsigned arc4random(void) { unsigned value = 0; getrandom(&value, sizeof value, 0); return value; }
size_t __strftime_l(char *out, size_t size, const char *format, const struct tm *time, locale_t locale) {
  return strftime_l(out, size, format, time, locale);
}
C
mkdir -p musl/lib
musl-gcc -shared -fPIC -o musl/lib/ld-linux-x86-64.so.2 musl/shim.c
ln -sf /lib/ld-musl-x86_64.so.1 musl/lib/libc.musl-x86_64.so.1
cp -L /usr/lib/x86_64-linux-gnu/{libstdc++.so.6,libgcc_s.so.1} musl/lib/
echo "$PWD/musl/lib" > musl/path

# Runs a command with musl's library path replaced, in a mount namespace of its own.
cat > musl/with <<SH
#!/bin/sh
exec unshare -m sh -ec 'mount --bind "\$0" /etc/ld-musl-x86_64.path; exec "\$@"' "$PWD/musl/path" "\$@"
SH
chmod 755 musl/with
[ "${2-}" != musl ] || exit 0

fetch floor bun-linux-x64@1.4.0
fetch old bun-linux-x64@1.3.14
fetch arm64 bun-linux-aarch64@1.5.0
rm ./*.tgz

# Unpacked rather than installed, because some of these add accounts or daemons.
apt-get download -qq runsc 2> /dev/null
dpkg -x runsc_*.deb runsc
rm ./*.deb
apt-get download -qq libnss-systemd sshfs libfuse3-3 libglib2.0-0 openssh-sftp-server 2> /dev/null
for package in ./*.deb; do dpkg -x "$package" unpacked; done
rm ./*.deb
unpack() { mmdebstrap --quiet --variant=extract --architectures="$2" --include="$3" bookworm "$1"; }
unpack debian-arm64 arm64 linux-image-arm64,busybox-static,libc6,util-linux &
unpack qemu amd64 qemu-system-arm
wait $!

chmod a+rx .
chmod -R a+rX floor old musl arm64

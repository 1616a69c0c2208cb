#!/bin/bash
# Runs the docs' container and systemd recipes under real Docker, podman and systemd.
# Usage, as root on Debian with mmdebstrap and musl-tools: tests/release/runtimes.sh [FOLDER]. A FOLDER is kept, to save time next run.
# The programs live in root folders and namespaces of their own, with no way out to any network, or to the machine's own engine.
set -euo pipefail
checkout=$(realpath "$(dirname "$0")/../..")
for part in base-images engines recipes example; do source "$checkout/tests/release/$part.sh"; done

report() { if [[ $3 =~ $2 ]]; then echo "ok    ${round-}$1"; else printf 'FAIL  %s\n%s\n' "${round-}$1" "$3"; failed=1; fi; }

# Runs a command until it succeeds, for about a minute at most.
wait_until() {
  local deadline=$((SECONDS + 60))
  until "$@"; do
    ((SECONDS < deadline)) || return 1
    sleep 0.1
  done
}

# Prints the Nth code block of a language on a page, counted from a heading if one is given.
sample() {
  sed -n "/^#* ${4-}/,\$p" "$checkout/$1" |
    awk -v fence='```'"$2" -v n="$3" '$0 == "```" { on = 0 } on { print } $0 == fence && ++seen == n { on = 1 }'
}

# Makes the folder that both engines see as /input: the tarball, a copy of the checkout, and the base images' root folders.
prepare_input() {
  mkdir -p "$1/checkout"
  (cd "$checkout" && npm pack --silent --pack-destination "$1" > /dev/null)
  (cd "$checkout" && { git ls-files -co --exclude-standard; echo node_modules; } | tar -cT - | tar -xC "$1/checkout")
  make_base_folders "$1"
}

prepare_docker() {
  [ -d "$1/etc" ] || mmdebstrap --quiet --variant=apt --include=docker.io,docker-cli,docker-buildx,docker-compose,mount,iproute2,iptables,e2fsprogs trixie "$1"
  install -m 755 "$bun" "$1/usr/local/bin/bun"
}

prepare_podman() {
  local app=$1/srv/app
  [ -d "$1/etc" ] || mmdebstrap --quiet --variant=apt --include=podman,podman-compose,crun,tini,uidmap,iproute2,e2fsprogs,systemd,systemd-container bookworm "$1"
  chroot "$1" sh -c 'id app || useradd --system app; id guest || useradd --create-home guest' > /dev/null 2>&1
  tr -d - < /proc/sys/kernel/random/uuid > "$1/etc/machine-id"
  rm -rf "$app" "$1/home/guest/own" "$1/box" "$1/guest-box" "$1/machine"
  mkdir -p "$app/node_modules/bun-privileges" "$app/suite"
  install -m 755 "$bun" "$1/usr/local/bin/bun"
  tar -xzf "$work"/input/*.tgz -C "$app/node_modules/bun-privileges" --strip-components=1
  cp "$checkout/tests/support/proc.ts" "$app"
  cp "$checkout"/tests/fixtures/ordinary/* "$app/suite"
  mkdir "$app/node_modules/.bin"
  ln -s ../bun-privileges/dist/command/bun-privileges "$app/node_modules/.bin"
  ln -sf /srv/app/node_modules/.bin/bun-privileges "$1/usr/local/bin"
  echo 'process.on("SIGTERM", () => process.exit(7)); Bun.serve({ fetch() {} }); console.log("up as", process.getuid())' > "$app/waiting.ts"
  sample docs/servers.md dockerfile 1 | sed -n 's|^ENTRYPOINT ||; T; s|/app/|/srv/app/|p' > "$app/entrypoint"
  echo '{ "scripts": { "start": "bun waiting.ts" } }' > "$app/package.json"
  sample docs/testing.md toml 1 > "$app/suite/bunfig.toml"
  sample docs/servers.md ini 1 > "$app/app.service"
  sample docs/servers.md yaml 1 | sed -nE 's/.*cap_add: \[(.*)\]/\1/p' | tr -d ' ' > "$app/cap_add"

  cat > "$app/witness.ts" <<'TS'
import { states } from "./proc.ts";
const answer = await (await fetch("http://127.0.0.1/")).text();
console.log(answer, states().map(({ uid, groups, prm }) => `uid=${uid} groups=${groups} caps=${prm}`).join(" | "));
process.exit(0);
TS
  cat > "$app/server.ts" <<'TS'
import { dropPrivileges } from "bun-privileges";
Bun.serve({ hostname: "127.0.0.1", port: 80, fetch: () => new Response("hello") });
dropPrivileges(process.env.RUN_AS ?? "app");
await import("./witness.ts");
TS
  cat > "$app/job.ts" <<'TS'
import { restAs, spawnAs } from "bun-privileges";
restAs("daemon");
Bun.serve({ hostname: "127.0.0.1", port: 80, fetch: () => new Response(spawnAs("app", ["id", "-un"]).stdout) });
await import("./witness.ts");
TS
  echo 'const library = require("bun-privileges"); console.log(library.isPrivileged(), process.env.JIT ?? `${library.Credentials.current()}`)' > "$app/read.ts"
  sample docs/servers.md ini 2 | sed s/server.ts/dynamic.ts/ > "$app/dynamic.service"
  { sample docs/servers.md ts 1 DynamicUser; echo 'await import("./witness.ts");'; } > "$app/dynamic.ts"
  chmod -R a+rX "$app"
  for copy in box guest-box machine; do
    mkdir "$1/$copy"
    (cd "$1" && cp -a bin etc lib lib64 sbin srv tmp usr var "$copy" && mkdir "$copy"/{dev,proc,root,run,sys})
  done
  chroot "$1" chown -R guest: /guest-box
}

containers() {
  podman --version
  local run=(podman --runtime crun --storage-driver vfs --cgroup-manager cgroupfs --events-backend none --log-level error
    run --rm --cgroups=disabled --network none -w /srv/app)
  local dropped='^hello uid=([1-9][0-9]*)(,\1){3} groups=[0-9]+ caps=0$' passed=' 38 pass.* 0 fail'
  rootful() { "${run[@]}" "$@" 2>&1 || true; }
  rootless() { setpriv --reuid=guest --regid=guest --groups=4242 env -i PATH="$PATH" HOME=/home/guest "${run[@]}" "$@" 2>&1 || true; }

  report "podman: the server, with the recipe's capabilities" "$dropped" \
    "$(rootful --cap-drop ALL --cap-add "$(cat /srv/app/cap_add)" --rootfs /box bun server.ts)"
  report "podman: with them, a root parent passes SIGTERM on through the command" 'up as [1-9].*status 7' \
    "$(rootful --cap-drop ALL --cap-add "$(cat /srv/app/cap_add)" -e PORT=80 --rootfs /box sh -c 'timeout --foreground --preserve-status -k 2 2 bun-privileges --cap-add NET_BIND_SERVICE app bun run start; echo status $?')"
  report "podman: the recipe's ENTRYPOINT, without NET_BIND_SERVICE" '^bun-privileges: Root lacks.*uid=[0-9]+.app. .*CapPrm:.0{16}$' \
    "$(rootful --cap-drop ALL --cap-add SETUID,SETGID --entrypoint "$(cat /srv/app/entrypoint)" --rootfs /box sh -c 'id; grep CapPrm /proc/self/status')"
  report "podman: without SETGID, the error names it" 'add --cap-add SETGID' "$(rootful --cap-drop SETGID --rootfs /box bun server.ts)"
  report "podman: the preload in root's checkout" "$passed" "$(rootful -w /srv/app/suite --rootfs /box bun test)"
  chown -R 1234:1234 /box/srv/app/suite
  report "podman: the preload in a user's checkout" "who: 1234.*$passed" "$(rootful -w /srv/app/suite --rootfs /box bun test)"
  report "rootless podman: the server" "$dropped" "$(rootless --rootfs /guest-box bun server.ts)"
  report "rootless podman: a resting server's job" '^app. uid=1,1,0,1 ' "$(rootless --rootfs /guest-box bun job.ts)"
  report "rootless podman: the command" '^uid=[1-9][0-9]*.app. .*CapPrm:.0{13}400$' \
    "$(rootless --rootfs /guest-box bun-privileges --cap-add NET_BIND_SERVICE app sh -c 'id; grep CapPrm /proc/self/status')"
  report "rootless podman: the preload" "$passed" "$(rootless -w /srv/app/suite --rootfs /guest-box bun test)"

  install -d -o guest -g guest /home/guest/own && cp -r /srv/app/suite /srv/app/node_modules /home/guest/own && chown -R guest: /home/guest/own
  report "rootless podman: BUN_PRIVILEGES_CHOWN leaves the developer's volume alone" 'changed no owner.* 0 fail.*others: 0$' \
    "$(rootless -e BUN_PRIVILEGES_CHOWN=1 -v /home/guest/own:/srv/own -w /srv/own/suite --rootfs /guest-box bun test
      echo "others: $(find /home/guest/own ! -user guest | wc -l)")"
  install -m 040 -o 1 -g 4242 /dev/null /guest-box/srv/app/host-group
  local reads='for (const drop of [0, 1]) { if (drop) require("bun-privileges").dropPrivileges("nobody");
    console.log(Bun.spawnSync(["cat", "host-group"]).success ? "open" : "closed") }'
  report "rootless podman: a drop to nobody gives up a kept host group" '^open.closed$' \
    "$(rootless --group-add keep-groups --rootfs /guest-box bun -e "$reads")"
}

services() {
  systemd --version | head -n 1
  local units=/machine/etc/systemd/system
  # The docs' unit, with the lines given added.
  unit() {
    local name=$1
    shift
    { cat "${BASE:-/srv/app/app.service}"; printf '%s\n' '[Service]' Type=oneshot StandardOutput=file:/srv/$name.out StandardError=inherit "$@"; } > "$units/$name.service"
    names+=("$name.service")
  }
  local names=() read=(ExecStart= 'ExecStart=/usr/local/bin/bun /srv/app/read.ts')
  unit plain
  unit ambient User=daemon 'AmbientCapabilities=CAP_SETUID CAP_SETGID CAP_NET_BIND_SERVICE'
  unit filtered SystemCallFilter=@system-service
  unit job CapabilityBoundingSet=CAP_KILL SystemCallFilter=@system-service ExecStart= 'ExecStart=/usr/local/bin/bun /srv/app/job.ts'
  unit reading User=app 'SystemCallFilter=~@privileged' "${read[@]}"
  unit no-jit-user User=app MemoryDenyWriteExecute=yes Environment=JIT=off "${read[@]}"
  BASE=/srv/app/dynamic.service unit dynamic
  BASE=/srv/app/dynamic.service unit dynamic-filtered 'SystemCallFilter=~@privileged' SystemCallFilter=capset
  unit no-jit-root MemoryDenyWriteExecute=yes
  printf '%s\n' '[Service]' Type=oneshot "ExecStart=sh -c 'for u in ${names[*]}; do systemctl start \$\$u; done; systemctl poweroff -ff'" > "$units/check.service"
  timeout 120 systemd-nspawn -q -D /machine --private-network --register=no --keep-unit --console=passive -b systemd.unit=check.service \
    > /boot.log 2>&1 || tail /boot.log

  local dropped='^hello uid=([1-9][0-9]*)(,\1){3} groups=[0-9]+ caps=0$'
  said() { cat "/machine/srv/$1.out" 2>&1 || true; }
  report "systemd: the recipe's unit" "$dropped" "$(said plain)"
  report "systemd: with User= and AmbientCapabilities=" "$dropped" "$(said ambient)"
  report "systemd: with SystemCallFilter=@system-service" "$dropped" "$(said filtered)"
  report "systemd: a resting server's job" '^app. uid=1,1,0,1 ' "$(said job)"
  report "systemd: DynamicUser=" "$dropped" "$(said dynamic)"
  report "systemd: DynamicUser= under ~@privileged, with capset" "$dropped" "$(said dynamic-filtered)"
  report "systemd: reading under ~@privileged" '^false uid=[1-9]' "$(said reading)"
  report "systemd: an ordinary user under MemoryDenyWriteExecute=" '^false off' "$(said no-jit-user)"
  report "systemd: root under MemoryDenyWriteExecute=" 'needs the JIT' "$(said no-jit-root)"
}

# Makes the folder $1 the root, with the folder $2 as /input.
enter_root() {
  mount --bind "$1" "$1"
  cd "$1"
  mkdir -p input srv/storage
  mount --bind "$2" input
  mount -t proc proc proc
  mount -t sysfs sysfs sys
  mount -t cgroup2 cgroup2 sys/fs/cgroup
  mount --rbind /dev dev
  mount -t tmpfs tmpfs run
  mount -t tmpfs tmpfs srv/storage
  pivot_root . mnt
  hash -r
  umount -l /mnt
  cd /
  ip link set lo up
}

if [ "${1-}" = --inside ]; then
  engine=$2 failed=0
  enter_root "$3" "$4"
  checkout=/input/checkout
  if [ "$engine" = Docker ]; then
    set_up_docker
    recipes
  else
    containers
    set_up_podman
    recipes
    services
  fi
  exit $failed
fi

# Runs the checks for the engine $1, in the root folder $2. Docker and systemd need a cgroup of their own, which is removed again afterwards.
run_inside() {
  unshare -m bash -ec '
    mount -t cgroup2 cgroup2 "$0"
    own=$(mktemp -d "$0/bun-privileges-XXXXXX")
    chmod 755 "$own"
    trap "find $own -depth -type d -exec rmdir {} +" EXIT
    (echo $BASHPID > "$own/cgroup.procs"
     exec env -i PATH=/usr/sbin:/usr/bin:/sbin:/bin:/usr/local/bin HOME=/root unshare -mnpfCiu --kill-child bash "$@")
  ' "$work/cgroup" "$checkout/tests/release/runtimes.sh" --inside "$1" "$2" "$work/input" < /dev/null
}

work=$(mktemp -d /tmp/bun-privileges-runtimes-XXXXXX)
cache=$(realpath -m "${1:-$work/cache}")
bun=$checkout/node_modules/.bin/bun
trap 'rm -rf --one-file-system "$work"' EXIT
mkdir -p "$cache" "$work/cgroup"
prepare_input "$work/input"
prepare_docker "$cache/docker"
prepare_podman "$cache/podman"

status=0
for engine in Docker podman; do
  run_inside $engine "$cache/${engine,}" || { echo "FAIL  A check under $engine failed, or the run there ended early."; status=1; }
done
exit $status

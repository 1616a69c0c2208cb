# The part of runtimes.sh that builds and runs the manual's Dockerfiles and scripts, as they are printed.
# No image is downloaded. The base images are stand-ins for the official ones, made from Debian and Bun.

set_up_podman() {
  export CONTAINERS_CONF=/run/containers.conf CONTAINERS_STORAGE_CONF=/run/storage.conf
  export BUILDAH_ISOLATION=chroot BUILDAH_FORMAT=docker DISABLE_HC_SYSTEMD=true
  printf '%s\n' '[engine]' 'runtime="crun"' 'cgroup_manager="cgroupfs"' 'events_logger="none"' \
    '[containers]' 'cgroups="disabled"' 'log_driver="k8s-file"' 'init_path="/usr/bin/tini-static"' > $CONTAINERS_CONF
  printf '%s\n' '[storage]' 'driver="overlay"' 'graphroot="/srv/storage"' 'runroot="/run/storage"' > $CONTAINERS_STORAGE_CONF
  mkdir -p /srv/storage /run/bin
  mount -t tmpfs none /srv/storage

  # podman-compose 1.0.3 always asks for a bridge network, so that one option is replaced on its way to podman.
  install /dev/stdin /run/bin/podman-offline <<'SH'
#!/bin/bash
[ "$1" = network ] && exit 0
args=("${@/#*_default/none}")
exec podman "${args[@]/#--network-alias/--label}"
SH
  # What the pages type as docker. Its `compose up` returns once the container has started.
  install /dev/stdin /run/bin/docker <<'SH'
#!/bin/bash
[ "$1" = compose ] && exec podman-compose --podman-path /run/bin/podman-offline "${@:2}" --detach
exec podman "$@"
SH
  PATH=/run/bin:$PATH
}

# Builds an image from the Dockerfile on the input and the working directory. It prints nothing unless it fails.
build() {
  cat > Dockerfile
  podman build --layers=false --pull=never --tag "$1" . > /run/build.log 2>&1 || tail /run/build.log
}

make_base_images() (
  mkdir -p /run/base/distroless/{etc,tmp} && cd /run/base
  tar -C /debian -c . | podman import --quiet - debian > /dev/null
  cp /usr/local/bin/bun .
  # As in the official image, an argument that is no program goes to Bun.
  install <(echo '#!/bin/sh'; echo 'command -v "$1" > /dev/null && exec "$@"; exec bun "$@"') docker-entrypoint.sh
  build docker.io/oven/bun:1 <<'DOCKERFILE'
FROM debian
ENV PATH=/usr/local/bin:/usr/sbin:/usr/bin
COPY bun docker-entrypoint.sh /usr/local/bin/
RUN useradd --uid 1000 --create-home bun && chmod 700 /home/bun
WORKDIR /home/bun/app
ENTRYPOINT ["/usr/local/bin/docker-entrypoint.sh"]
CMD ["/usr/local/bin/bun"]
DOCKERFILE

  cp --parents --dereference /usr/local/bin/bun $(ldd bun | grep -o '/\S*') distroless
  grep -E '^(root|nobody):' /debian/etc/passwd > distroless/etc/passwd
  grep -E '^(root|nogroup):' /debian/etc/group > distroless/etc/group
  chmod 1777 distroless/tmp
  tar -C distroless -c . | podman import --quiet --change ENV=PATH=/usr/local/bin - docker.io/oven/bun:1-distroless > /dev/null
  for tag in 1 1-distroless; do podman tag docker.io/oven/bun:$tag localhost/oven/bun:$tag; done
)

# Makes the working directory an app that depends on the package. Its server asks itself, says who it is, and ends.
make_app() {
  cp /srv/*.tgz /srv/app/proc.ts .
  echo '{ "scripts": { "migrate": "bun who.ts" } }' > package.json
  sample README.md sh 1 Install | HOME=/run sh -e > /dev/null 2>&1
  rm -r node_modules
  cat > who.ts <<'TS'
import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { states } from "./proc.ts";
const works = (action) => { try { action(); return "yes"; } catch { return "no"; } };
const [{ uid, gid, prm }] = states();
const account = readFileSync("/etc/passwd", "utf8").match(`(?:^|\n)(\\w+):x:${uid[0]}:`)?.[1] ?? "none";
export const home = works(() => writeFileSync(`${process.env.HOME}/file`, ""));
export const data = works(() => writeFileSync("/srv/data/file", ""));
console.log(`as ${[...new Set(uid)]}:${[...new Set(gid)]} caps=${prm} account=${account} home=${home} data=${data}`);
if (existsSync("/run/secrets/db")) console.log(`password=${process.env.DB_PASSWORD} file=${works(() => readFileSync("/run/secrets/db"))}`);
TS
  cat > server.ts <<'TS'
process.on("SIGTERM", () => process.exit(0));
const server = Bun.serve({ hostname: "127.0.0.1", port: process.env.PORT ?? 3000, fetch: () => new Response("hello") });
console.log(await (await fetch(server.url)).text(), "on", server.port);
await import("./who.ts");
if (!process.env.STAY) process.exit(0);
TS
  echo 'import { data, home } from "./who.ts"; process.exit(home === "yes" && data === "yes" ? 0 : 1);' > health.ts
}

# Runs a container. Like Docker, it then adds no account for --user, and no tmpfs for --read-only.
start() { podman run --rm --network none --passwd=false --read-only-tmpfs=false "$@" 2>&1 || echo "status $?"; }

# Waits until a container's server has said who it is, and prints its log.
log_of() {
  for _ in {1..100}; do podman logs "$1" 2>&1 | grep -q '^as ' && break; sleep 0.1; done
  podman logs "$1" 2>&1 || true
}

# Prints the Dockerfile in $1, with the input in the place of its ENTRYPOINT line.
with_entrypoint() { sed -e '/^ENTRYPOINT/{r /dev/stdin' -e 'd}' <(echo "$1"); }

check_servers_dockerfile() {
  local dockerfile
  dockerfile=$(sample docs/servers.md dockerfile 1 Docker)
  build server <<< "$dockerfile"
  report "servers.md: the Dockerfile serves" '^hello on 80.as [1-9][0-9]*:[1-9][0-9]* caps=400 account=app ' "$(start server)"
  report "servers.md: another command runs as the user" 'as .* account=app ' "$(start server bun run migrate)"
  sample docs/servers.md yaml 1 Docker > compose.yaml
  # Bun reads this from the image, since the compose file sets no variable.
  echo STAY=1 > .env
  docker compose up > /dev/null 2>&1 || true
  report "servers.md: the compose file serves" '^hello on 80.as .* caps=400 account=app ' "$(log_of project_app_1)"
  podman rm --force project_app_1 > /dev/null
  rm .env

  sample README.md dockerfile 1 'In front of any command' | with_entrypoint "$(grep -v ^CMD <<< "$dockerfile")" | build readme
  report "README: the ENTRYPOINT serves" '^hello on 80.as 65534:65534 caps=400 ' "$(start readme)"
}

check_installs() {
  build apart <<< "$apart"
  report "apart: the server runs, with no warning" '^hello on 3000.as 1000:1000 caps=0 account=bun home=yes' "$(start apart)"
  report "apart: the app is the user's, and no file of the command's is" '^bun$' \
    "$(start apart sh -c 'stat -c %U /app/node_modules/bun-privileges/package.json; find /opt/drop ! -user root')"
  sed 's/^\(ENTRYPOINT.*\)]/\1, "docker-entrypoint.sh"]/' <<< "$apart" | build short
  report "apart: docker-entrypoint.sh keeps the form IMAGE server.ts" '^hello on 3000.as 1000:1000 ' "$(start short server.ts)"

  sample docs/command.md dockerfile 1 'In an image with no shell' | build no-shell
  report "no shell: the server runs" '^hello on 3000.as 65534:65534 caps=0 ' "$(start no-shell)"
  report "no shell: there is none" 'Found no "sh".*status 127$' "$(start no-shell sh)"
  report "no shell: a variable with a dot is kept" '^debug$' "$(start -e log.level=debug no-shell bun -p 'process.env["log.level"]')"
}

# Calls its argument with each way to give PUID: the IDs that the app should get, and the options for podman.
for_each_puid() {
  "$1" 1000:1000
  "$1" 1000:1000 -e PUID= -e 'PGID= '
  "$1" 1234:99 -e PUID=1234 -e PGID=99
  "$1" 1234:1000 -e 'PUID="1234"'
}

check_volume() {
  local who="as $1 caps=0 account=[a-z]+ home=yes data=yes"
  podman run --detach --name my-container --network none -e STAY=1 -v /run/volume:/srv/data "${@:2}" volume > /dev/null
  report "volume, $*: the server" "^hello on 3000.$who$" "$(log_of my-container)"
  report "volume, $*: the health check" '^passed$' "$(podman healthcheck run my-container 2>&1 && echo passed)"
  report "volume, $*: docker exec" "$who$" "$(sample docs/command.md sh 1 'A volume, PUID and a health check' | sh -e 2>&1)"
  podman rm --force my-container > /dev/null
}

check_secret() {
  report "secret, $1: the app has it, but not its file" '^hello on 3000.as 1000:1000 .*password=hidden file=no$' \
    "$(start -v /run/secrets:/run/secrets "${@:2}" secret)"
}

check_account() {
  report "account, $*: the uid has one, and a home" "^hello on 3000.as $1 caps=0 account=(bun|puid) home=yes" "$(start "${@:2}" account)"
}

check_recipes() {
  local script
  sample docs/command.md dockerfile 1 'A volume, PUID and a health check' | with_entrypoint "$apart" | build volume
  mkdir /run/volume
  for_each_puid check_volume
  # A start without root gives no file away.
  chown -R 1000:1000 /run/volume
  check_volume 1000:1000 --user 1000:1000
  report "volume, under --user and another PUID: it says so, and starts" '^bun-privileges: .*not as PUID 1234..hello on 3000.as 4000:4000 ' \
    "$(start --user 4000:4000 -e PUID=1234 volume)"
  report "volume, on a read-only root" 'hello on 3000.as 1234:1000 .* data=yes$' "$(start --read-only -v /srv/data -e PUID=1234 volume)"

  script=$(sample docs/command.md dockerfile 1 'Other work that takes root' | with_entrypoint "$apart")
  sample docs/command.md sh 1 'A secret that only root can read' > entrypoint.sh
  build secret <<< "$script"
  install -D -m 600 <(echo hidden) /run/secrets/db
  check_secret "as root"
  check_secret "on a read-only root" --read-only
  report "secret, under --user: it says so, and starts" "^uid 1000 can't read .*hello on 3000.*password=undefined" \
    "$(start -v /run/secrets:/run/secrets --user 1000:1000 secret)"

  sample docs/command.md sh 1 'An account for PUID' > entrypoint.sh
  build account <<< "$script"
  for_each_puid check_account
  check_account 1000:1000 --user 1000:1000
  report "account, under --user with none: it says so, and starts" 'uid 4000 has no account.*hello on 3000.as 4000:4000 ' \
    "$(start --user 4000:4000 -e PUID=1234 account)"
  report "account, on a read-only root: it says so, and starts" '^uid 1234 has no account.*hello on 3000.as 1234:1000 .* home=yes' \
    "$(start --read-only --tmpfs /home/bun -e PUID=1234 account)"
  report "account: a PUID that is no number stops the start" '^bun-privileges: PUID is "12x"[^:]*status 125$' "$(start -e PUID=12x account)"
}

# Runs docs/examples/container by the two lines in servers.md.
run_example() (
  cd "$checkout"
  local data=$checkout/docs/examples/container/data name=container_app_1 image
  mkdir "$data" && mount -t tmpfs -o mode=755 none "$data"
  touch "$data"/{db,frozen,program} && ln "$data/db" "$data/backup" && chattr +i "$data/frozen"
  chown 7:7 "$data/program" && chmod 2755 "$data/program"
  sh -ec "$(sample docs/servers.md sh 1 'PUID, PGID and a volume')" 2>&1 | tail -n 8

  local ask='for (let n = 0; n < 100; n++, await Bun.sleep(100)) try { console.log(await (await fetch("http://127.0.0.1")).text()); break } catch {}'
  echo "answer: $(podman exec $name bun -e "$ask")"
  echo "owners:" $(stat -c %u:%g "$data"/{.,db,backup,program,frozen})
  echo "init: $(podman exec $name readlink /proc/1/exe 2> /dev/null || podman exec $name cat /proc/1/comm)"
  podman stop $name > /dev/null
  echo "status: $(podman inspect --format '{{.State.ExitCode}}' $name)"
  podman logs $name 2>&1
  image=$(podman inspect --format '{{.Image}}' $name)
  podman rm $name > /dev/null
  once() { start -v "$data:/srv/data" "${@:2}" "$image" touch "/srv/data/$1" > /dev/null; }
  echo "home: $(start -e PUID=1234 -e PGID=99 "$image" sh -c 'touch "$HOME/file" && echo writable')"
  once migrated -e PUID=1234 && echo "command: $(stat -c %u "$data/migrated")"
  once own --user 1234 && echo "user: $(stat -c %u "$data/own")"
  once blank -e "PUID= " && echo "blank: $(stat -c %u "$data/blank")"
  once unset && echo "unset: $(stat -c %u "$data/unset")"
  once wrong -e PUID=12x && [ ! -e "$data/wrong" ] && echo "wrong: refused"
)

check_example() {
  local said
  said=$(run_example 2>&1) || true
  report "compose: the example is built, and answers" 'answer: hello from 1234:99' "$said"
  report "compose: all but the immutable file is given" 'owners: (1234:99 ){4}0:0.*0 skipped, 1 failed.*immutable' "$said"
  report "compose: HOME is writable" 'home: writable' "$said"
  report "compose: another command runs as the user" 'command: 1234' "$said"
  report "compose: it starts under --user" 'user: 1234' "$said"
  report "compose: a blank or unset PUID leaves the account's uid" 'blank: 1000.unset: 1000' "$said"
  report "compose: a PUID that is no number stops the start" 'wrong: refused' "$said"
  report "compose: SIGTERM stops it cleanly under tini" 'init: [^ ]*init.status: 0' "$said"
}

recipes() {
  local apart
  apart=$(sample docs/command.md dockerfile 1 'Apart from the app')
  set_up_podman
  make_base_images
  mkdir /run/project && cd /run/project
  make_app
  check_servers_dockerfile
  check_installs
  check_recipes
  check_example
}

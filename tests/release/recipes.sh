# The part of runtimes.sh that builds and runs the manual's Dockerfiles and scripts, as they are printed.
# It runs under either engine of engines.sh, on the Debian stand-in and on the Alpine one.

enter_new_folder() { cd "$(mktemp -d -p /run)" && chmod 755 . && mkdir "$1" && cd "$1"; }

# Makes the working directory an app that depends on the package. Its server asks itself, says who it is, and ends.
make_app() {
  cp "$checkout/tests/support/proc.ts" .
  install -D -t vendor /input/*.tgz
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
if (!process.env.NO_HANDLER) process.on("SIGTERM", () => process.exit(0));
const server = Bun.serve({ hostname: "127.0.0.1", port: process.env.PORT ?? 3000, fetch: () => new Response("hello") });
console.log(await (await fetch(server.url)).text(), "on", server.port);
await import("./who.ts");
if (!process.env.STAY) process.exit(0);
TS
  echo 'import { data, home } from "./who.ts"; process.exit(home === "yes" && data === "yes" ? 0 : 1);' > health.ts
}

# Prints a command's errors, and then its output. Docker relays the two apart, so their own order can't be relied on.
errors_first() {
  local status=0
  "$@" 2>&1 > /run/output || status=$?
  cat /run/output
  return $status
}

start() { errors_first docker run --rm "$@" || echo "status $?"; }

# Stops a container, and prints its exit status.
stop() { docker stop "$1" > /dev/null && docker inspect --format '{{.State.ExitCode}}' "$1"; }

# It prints nothing unless it fails.
compose() { docker compose "$@" > /run/compose.log 2>&1 || tail /run/compose.log; }

# There is one at a time.
service_container() { docker ps --all --quiet --filter label=com.docker.compose.service=app; }

has_spoken() { docker logs "$1" 2>&1 | grep '^as ' > /dev/null; }

# Waits until a container's server has said who it is, and prints its log.
log_of() {
  wait_until has_spoken "$1"
  docker logs "$1" 2>&1 || true
}

# Prints the Dockerfile in $1, with the input in the place of its ENTRYPOINT line.
with_entrypoint() { sed -e '/^ENTRYPOINT/{r /dev/stdin' -e 'd}' <(echo "$1"); }

# Runs the image "server" under an init, with the capabilities given, and stops it.
stop_under_init() {
  docker run --detach --name my-container --init -e STAY=1 --cap-drop ALL "${@/#/--cap-add=}" server > /dev/null
  wait_until has_spoken my-container
  echo "status $(stop my-container)"
  docker logs my-container 2>&1
  docker rm my-container > /dev/null
}

check_init() {
  local names
  names=$(sed -nE 's/.*cap_add: \[(.*)\]/\1/p' compose.yaml | tr -d ,)
  report "servers.md: an init passes SIGTERM on" '^status 0' "$(stop_under_init $names)"
  report "servers.md: without KILL it exits with an error" '^status 1.*Unexpected error when forwarding signal' "$(stop_under_init ${names/KILL})"
}

check_servers_dockerfile() {
  local dockerfile
  dockerfile=$(sample docs/servers.md dockerfile 1 Docker)
  { printf '%s\n' 'FROM oven/bun:1' 'WORKDIR /app'; sample README.md dockerfile 1 Install; } | build layer
  report "README: the install's layer has the package" '^[0-9.]+$' "$(start layer node_modules/.bin/bun-privileges --version)"
  build server <<< "$dockerfile"
  report "servers.md: the Dockerfile serves" '^hello on 80.as [1-9][0-9]*:[1-9][0-9]* caps=400 account=app home=yes' "$(start server)"
  report "servers.md: another command runs as the user" 'as .* account=app ' "$(start server bun run migrate)"
  sample docs/servers.md yaml 1 Docker > compose.yaml
  # Bun reads this from the image, since the compose file sets no variable.
  printf '%s\n' STAY=1 NO_HANDLER=1 > .env
  compose up --build --detach
  report "servers.md: the compose file serves" '^hello on 80.as .* caps=400 account=app ' "$(log_of "$(service_container)")"
  report "servers.md: SIGTERM, and not SIGKILL, stops a server that has no handler" '^143$' "$(stop "$(service_container)")"
  compose down
  rm .env
  check_init

  sample README.md dockerfile 1 'In front of any command' | with_entrypoint "$(grep -v ^CMD <<< "$dockerfile")" | build readme
  report "README: the ENTRYPOINT serves" '^hello on 80.as 65534:65534 caps=400 ' "$(start readme)"
  check_refused_build servers.md "$dockerfile" 'RUN chown -R app /app' /app
  check_refused_build example "$(cat "$checkout/docs/examples/container/Dockerfile")" 'RUN chmod -R 777 /app' /app
  check_refused_gift example "$(cat "$checkout/docs/examples/container/Dockerfile")" /home/bun
}

# Builds the recipe in $2 with a folder below $3 early on PATH. Root owns $3, so only the closing line's own --chown shows the danger.
check_refused_gift() {
  check_refused_build "$1" "$2" "RUN chown -R 0:0 $3\\nENV PATH=$3/bin:\$PATH" "$3" ' after --chown.*end of PATH'
}

# Builds the Dockerfile in $2 with the line $3 before its ENTRYPOINT, and expects its last line to refuse the path $4, in the words $5.
check_refused_build() {
  report "$1: after $3, the build fails" "can change \"$4\"${5-, .*apart}" \
    "$(sed "/^ENTRYPOINT/i $3" <<< "$2" | build refused)"
}

check_installs() {
  local image
  build apart <<< "$apart"
  report "apart: the server runs, with no warning" '^hello on 3000.as 1000:1000 caps=0 account=bun home=yes' "$(start apart)"
  report "apart: no file of the app's or of the command's is the user's" '^looked$' \
    "$(start apart sh -c 'find /app /opt/drop ! -user root; echo looked')"
  report "CHANGELOG: the upgrade's check shows the image's version" "^$(bun -p 'require("/input/checkout/package.json").version')$" \
    "$(sample CHANGELOG.md sh 1 'In an image' | errors_first sh -e | tail -n 1)"
  sed 's/^\(ENTRYPOINT.*\)]/\1, "docker-entrypoint.sh"]/' <<< "$apart" | build short
  report "apart: docker-entrypoint.sh keeps the form IMAGE server.ts" '^hello on 3000.as 1000:1000 ' "$(start short server.ts)"

  sed '/^ENTRYPOINT/i RUN chown -R bun /app' <<< "$apart" | build given
  report "apart: the server runs although the user owns the app" '^hello on 3000.as 1000:1000 ' "$(start given)"
  check_refused_build apart "$apart" 'RUN chown -R bun /opt/drop' /opt/drop

  sample docs/command.md dockerfile 1 'In an image with no shell' | build no-shell
  check_refused_build "no shell" "$(sample docs/command.md dockerfile 1 'In an image with no shell')" \
    'COPY --from=install --chown=65534 /app /app' '/app[^"]*'
  report "no shell: the server runs" '^hello on 3000.as 65534:65534 caps=0 ' "$(start no-shell)"
  report "no shell: there is none" 'Found no "sh".*status 127$' "$(start no-shell sh)"
  for image in no-shell apart; do
    report "$image: a variable with a dot is kept" '^debug$' "$(start -e log.level=debug $image bun -p 'process.env["log.level"]')"
  done
  report "apart: the user can write to /dev/stderr" '^hi$' "$(start apart sh -c 'echo hi > /dev/stderr')"
}

# Calls its argument with each way to give PUID: the IDs that the app should get, and the options for the engine.
for_each_puid() {
  "$1" 1000:1000
  "$1" 1000:1000 -e PUID= -e 'PGID= '
  "$1" 1234:99 -e PUID=1234 -e PGID=99
  "$1" 1234:1000 -e 'PUID="1234"'
}

check_volume() {
  local who="as $1 caps=0 account=[a-z]+ home=yes data=yes"
  docker run --detach --name my-container --health-interval 1s -e STAY=1 -v "$volume:/srv/data" "${@:2}" volume > /dev/null
  report "volume, $*: the server" "^hello on 3000.$who$" "$(log_of my-container)"
  report "volume, $*: the health check" '^healthy$' "$(health my-container)"
  report "volume, $*: docker exec" "$who$" "$(sample docs/command.md sh 1 'A volume, PUID and a health check' | errors_first sh -e)"
  docker rm --force my-container > /dev/null
}

check_secret() {
  report "secret, $1: the app has it, but not its file" '^hello on 3000.as 1000:1000 .*password=hidden file=no$' \
    "$(start -v /run/secrets:/run/secrets "${@:2}" secret)"
}

check_account() {
  report "account, $*: the uid has one, and a home" "^hello on 3000.as $1 caps=0 account=(bun|puid) home=yes" "$(start "${@:2}" account)"
}

check_recipes() {
  local script volume dockerfile
  dockerfile=$(sample docs/command.md dockerfile 1 'A volume, PUID and a health check' | with_entrypoint "$apart")
  check_refused_gift volume "$dockerfile" /srv/data
  build volume <<< "$dockerfile"
  volume=$(mktemp -d -p /run)
  for_each_puid check_volume
  # A start without root gives no file away.
  chown -R 1000:1000 "$volume"
  check_volume 1000:1000 --user 1000:1000
  report "volume, under --user and another PUID: it says so, and starts" '^bun-privileges: .*not as PUID 1234.*write to "/srv/data".*hello on 3000.as 4000:4000 ' \
    "$(start --user 4000:4000 -e PUID=1234 volume)"
  report "volume, a new one under --user: it is writable" '^hello on 3000.as 1000:1000 .* data=yes$' "$(start --user bun -v /srv/data volume)"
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
  dockerfile=$(echo "$script"; sample docs/command.md dockerfile 1 'An account for PUID')
  check_refused_gift account "$dockerfile" /home/bun
  build account <<< "$dockerfile"
  for_each_puid check_account
  check_account 1000:1000 --user 1000:1000
  report "account, under --user with none: it says so, and starts" 'uid 4000 has no account.*hello on 3000.as 4000:4000 ' \
    "$(start --user 4000:4000 -e PUID=1234 account)"
  report "account, on a read-only root: it says so, and starts" '^uid 1234 has no account.*hello on 3000.as 1234:1000 .* home=yes' \
    "$(start --read-only --tmpfs /home/bun -e PUID=1234 account)"
  report "account: a PUID that is no number stops the start" '^bun-privileges: PUID is "12x"[^:]*status 125$' "$(start -e PUID=12x account)"
}

# The server under "One child" in scopes.md, which asks itself for its archive.
check_jobs() {
  local least=(--cap-drop ALL --cap-add SETUID --cap-add SETGID)
  local served='^uid=3000,3000,0,3000 effective=20 child=3000.-rw.* app/app .*a.jpg$'
  { sample docs/scopes.md ts 1 'One child'; cat <<'TS'; } > jobs.ts
const [{ uid, eff }] = (await import("./proc.ts")).states();
console.log(`uid=${uid} effective=${eff} child=${(await Bun.$`sh -c "id -u"`.text()).trim()}`);
await Bun.$`tar -tvf - ./a.jpg < ${await (await fetch("http://127.0.0.1:3000")).blob()}`.nothrow();
process.exit(0);
TS
  build jobs <<'DOCKERFILE'
FROM layer
RUN printf '%s\n' app:x:2000:2000::/home/app:/bin/sh files:x:3000:3000::/:/bin/sh >> /etc/passwd && echo app:x:2000: >> /etc/group && \
  mkdir -p /home/app/photos && touch /home/app/photos/a.jpg && chmod 700 /home/app && chown -R 2000:2000 /home/app
COPY jobs.ts proc.ts ./
CMD ["bun", "jobs.ts"]
DOCKERFILE
  if [ "$base" = alpine ]; then
    report "scopes.md: BusyBox's setpriv is refused, with the cure" 'apk add setpriv.*effective=20 child=3000' "$(start "${least[@]}" --cap-add KILL jobs)"
    return
  fi
  report "scopes.md: the job's sample, with the least capabilities" "$served" "$(start "${least[@]}" --cap-add KILL jobs)"
  report "scopes.md: the same under no-new-privileges" "$served" "$(start "${least[@]}" --cap-add KILL --security-opt no-new-privileges jobs)"
  report "scopes.md: without KILL, the error names it" 'add --cap-add KILL' "$(start "${least[@]}" jobs)"
}

# The lines of testing.md, in a checkout that a user owns.
check_test_recipes() {
  local socket=/var/run/docker.sock server
  enter_new_folder suite
  make_app
  sample docs/testing.md toml 1 > bunfig.toml
  echo 'test("a", () => { console.log(`as ${process.getuid()}`); require("node:fs").mkdirSync("node_modules/.cache"); });' > own.test.ts
  chown -R 1234:1234 .
  run_line() { sample docs/testing.md sh "$@" | sed "s| oven/bun:1 | ${OPTIONS-}&|" | errors_first sh || true; }
  report "testing.md: the tests run as the owner, who can't write to node_modules" 'EACCES.* 1 fail.*as 1234' \
    "$(run_line 1 'In a checkout that a user owns')"
  report "testing.md: with the remedy they can" ' 1 pass.* 0 fail.*as 1234' "$(run_line 2 'In a checkout that a user owns')"

  if [ "$engine" = Docker ]; then
    echo 'test("a", () => expect(() => Bun.serve({ hostname: "127.0.0.1", port: 80, fetch() {} }).stop()).toThrow());' > own.test.ts
    report "testing.md: the user can bind a low port" ' 1 fail' "$(run_line 1 'In a checkout that a user owns')"
    report "testing.md: but not with the remedy" ' 1 pass.* 0 fail' \
      "$(OPTIONS="$(grep -o -e '--sysctl [a-z0-9._=]*' "$checkout/docs/testing.md") " run_line 1 'In a checkout that a user owns')"
  fi

  # This /run is our own, and the socket only stands for an engine's.
  bun -e "Bun.serve({ unix: '$socket', fetch: () => new Response('reached') })" &
  server=$!
  wait_until test -S $socket
  chown 0:987 $socket && chmod 660 $socket
  cat > own.test.ts <<TS
test("a", async () => {
  console.log("groups", (await Bun.\$\`id -G\`.text()).trim());
  console.log(await (await fetch("http://localhost", { unix: "$socket" })).text());
});
TS
  report "testing.md: --group-add reaches the socket, with none of root's groups" ' 1 pass.*groups 1234 987.reached' \
    "$(run_line 1 'Groups from')"
  chgrp 0 $socket
  report "testing.md: a socket whose group is 0 is out of reach" ' 1 fail' "$(run_line 1 'Groups from')"
  report "testing.md: but not with the remedy" ' 1 pass.*reached' \
    "$(OPTIONS='-e BUN_PRIVILEGES_USER=1234:0' run_line 1 'Groups from')"
  kill $server
  rm -f $socket
}

recipes() {
  local apart base round
  apart=$(sample docs/command.md dockerfile 1 'Apart from the app')
  local -A has=([debian]='useradd.*libc.so.6' [alpine]='^/lib/ld-musl[^ ]*$')
  import_image distroless oven/bun:1-distroless
  for base in debian alpine; do
    round="$engine on $base, "
    make_base_image $base
    report "the base image" "${has[$base]}" \
      "$(start oven/bun:1 sh -c 'command -v useradd; bun -p "require(\"fs\").readFileSync(\"/proc/self/maps\") + []" | grep -Eo "/.*(libc.so.6|ld-musl.*)" | sort -u')"
    enter_new_folder project
    make_app
    check_servers_dockerfile
    check_jobs
    check_installs
    check_recipes
    check_test_recipes
    check_example_in_checkout
    check_example_in_project
    check_development
  done
}

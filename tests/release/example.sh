# The part of runtimes.sh that runs docs/examples/container: in a checkout, and in a project that took the files which servers.md names.

# Prints a program that asks a port of loopback, and prints the answer.
asking() { echo "console.log(await (await fetch('http://127.0.0.1:$1')).text())"; }

check_example_in_checkout() {
  local name image
  cd "$checkout"
  report "example: the page's lines build it, and run a job as PUID" 'migrated as 1234:99$' \
    "$(errors_first sh -ec "$(sample docs/servers.md sh 1 'PUID, PGID and a volume')")"
  cd docs/examples/container
  name=$(service_container)
  image=$(docker inspect --format '{{.Image}}' "$name")
  report "example: it answers" '^hello from 1234:99$' "$(docker exec "$name" bun -e "$(asking 80)" 2>&1)"
  report "example: it is healthy" '^healthy$' "$(health "$name")"
  report "example: command.md's docker exec works on it" 'migrated as 1234:99$' \
    "$(sample docs/command.md sh 1 'A volume, PUID and a health check' | sed "s/my-container/$name/" | errors_first sh -e)"
  if [ "$engine" = Docker ]; then
    report "example: it answers on port 8080" '^hello from 1234:99$' "$(bun -e "$(asking 8080)" 2>&1)"
  fi
  report "example: SIGTERM stops it cleanly under an init" '^[^ ]*init.0$' "$(docker exec "$name" cat /proc/1/comm; stop "$name")"
  check_example_starts "$image"
  compose down --volumes
}

check_example_starts() {
  local image=$1 data
  data=$(mktemp -d -p /run)
  # Prints the owner of a file that the container makes in the volume.
  owner_with() { start -v "$data:/srv/data" "$@" "$image" sh -c 'stat -c %u "$(mktemp -p /srv/data)"' | tail -n 1; }
  report "example: another command runs as the user" '^1234$' "$(owner_with -e PUID=1234)"
  report "example: it starts under --user" '^1234$' "$(owner_with --user 1234)"
  report "example: under --user bun, a new volume is writable" '^writable$' \
    "$(start --user bun -v /srv/data "$image" sh -c 'touch /srv/data/file && echo writable')"
  report "example: a blank or unset PUID leaves the account's uid" '^1000.1000$' "$(owner_with -e 'PUID= '; owner_with)"
  report "example: a PUID that is no number stops the start" '^status 125$' "$(owner_with -e PUID=12x)"

  write_home() { start -v "$data:/srv/data" -e PUID=1234 "$@" "$image" sh -c 'touch "$HOME/file" && echo writable'; }
  report "example: HOME is writable" '^writable$' "$(write_home)"
  report "example: on a read-only root it isn't" 'It is read-only.*status 1$' "$(write_home --read-only)"
  report "example: with the page's tmpfs it is" '^writable$' \
    "$(write_home $(grep -o -e '--read-only --tmpfs [/a-z]*' "$checkout/docs/servers.md"))"
}

# Starts the project, has it store a row, and builds it again. It prints what the volume has, and what the image has of that.
store_and_rebuild() {
  local image
  compose up --build --wait
  docker exec "$(service_container)" sh -c 'echo private > /srv/data/row'
  compose down
  compose up --build --wait
  echo "volume: $(docker exec "$(service_container)" cat /srv/data/row)"
  image=$(docker inspect --format '{{.Image}}' "$(service_container)")
  echo "image: $(start --entrypoint find "$image" /app /srv -name row)"
  compose down --volumes
}

check_example_in_project() {
  local example=$checkout/docs/examples/container file
  enter_new_folder own
  make_app
  cp "$example/server.ts" .
  for file in $(grep '^For your own server' "$checkout/docs/servers.md" | grep -oP '(?<=\(examples/container/)[^)]+'); do
    cp "$example/$file" .
  done
  mv .dockerignore /run/dockerignore
  report "own project: a second build has none of the data, even without .dockerignore" '^volume: private.image: $' "$(store_and_rebuild)"

  sed -i 's|"data:|"./data:|' compose.yaml
  mkdir data
  report "own project: with ./data in its place, the image gets the data" 'image: /app/data/row$' "$(store_and_rebuild)"
  mv /run/dockerignore .dockerignore
  report "own project: but not with the .dockerignore that the page names" '^volume: private.image: $' "$(store_and_rebuild)"

  mkdir -p .git node_modules/of-the-host part && touch .env .env.local part/.env .git/config
  build ignoring < "$example/Dockerfile"
  report "own project: the image has no .env, no .git and none of the host's packages" '^looked$' \
    "$(start ignoring sh -c 'find /app -name ".env*" -o -name .git -o -name of-the-host; echo looked')"

  mount -t tmpfs -o mode=755 none data
  touch data/{db,frozen,program} && ln data/db data/backup && chattr +i data/frozen
  chown 7:7 data/program && chmod 2755 data/program
  compose up --wait
  report "own project: all but the immutable file is given" '^(1234:99.){4}0:0.*0 skipped, 1 failed.*immutable' \
    "$(stat -c %u:%g data/{.,db,backup,program,frozen}; docker logs "$(service_container)" 2>&1)"
  compose down
  umount data

  sed -i 's|^    init: true|&\n    read_only: true\n    tmpfs: [/home/bun]|' compose.yaml
  compose up --wait
  report "own project: it is healthy on a read-only root, with no warning" '^healthy.Started server: [^ ]*$' \
    "$(health "$(service_container)"; docker logs "$(service_container)" 2>&1)"
  compose down --volumes
}

# The lines of servers.md, typed by a developer whose IDs are 1234:99.
check_development() {
  local lines
  enter_new_folder development
  make_app
  cp "$checkout"/docs/examples/container/{Dockerfile,.dockerignore} .
  HOME=/run bun install --backend=copyfile > /dev/null 2>&1
  chown -R 1234:99 .
  lines=$(sample docs/servers.md sh 1 Development | sed 's/$(id -u)/1234/; s/$(id -g)/99/; s/^docker build .*/& > \/dev\/null 2>\&1/')
  report "development: without the variable, the start is refused" 'can change "/app.*BUN_PRIVILEGES_TRUST_USER=1.*status 125$' \
    "$(errors_first sh -ec "${lines/-e BUN_PRIVILEGES_TRUST_USER=1/}" || echo "status $?")"

  sh -ec "${lines/docker run --rm/docker run --detach --name my-container --health-interval 1s -e STAY=1}" > /dev/null 2>&1 || true
  report "development: the server runs as the developer" '^hello on 80.as 1234:99 caps=400 .* data=yes$' "$(log_of my-container)"
  report "development: its health check is trusted too" '^healthy$' "$(health my-container)"
  echo 'console.log("edited");' >> server.ts
  has_restarted() { docker logs my-container 2>&1 | grep edited > /dev/null; }
  report "development: an edit restarts it" '^restarted$' "$(wait_until has_restarted && echo restarted)"
  docker rm --force my-container > /dev/null
}

# The part of runtimes.sh that sets up podman and Docker, so that one set of checks can run under either.
# Each set-up gives the checks a command `docker`, and a function `health`, which prints how a container's health check went.
# No image is downloaded. The base images are stand-ins for the official ones.

# Puts the script on the input on PATH, under the name given.
add_command() { install -D /dev/stdin "/run/bin/$1"; }

set_up_podman() {
  export CONTAINERS_CONF=/run/containers.conf CONTAINERS_STORAGE_CONF=/run/storage.conf
  export BUILDAH_ISOLATION=chroot BUILDAH_FORMAT=docker DISABLE_HC_SYSTEMD=true
  printf '%s\n' '[engine]' 'runtime="crun"' 'cgroup_manager="cgroupfs"' 'events_logger="none"' \
    '[containers]' 'cgroups="disabled"' 'log_driver="k8s-file"' 'init_path="/usr/bin/tini-static"' > $CONTAINERS_CONF
  printf '%s\n' '[storage]' 'driver="overlay"' 'graphroot="/srv/storage"' 'runroot="/run/storage"' > $CONTAINERS_STORAGE_CONF

  # podman-compose 1.0.3 always asks for a bridge network, so that one option is replaced on its way to podman.
  add_command podman-offline <<'SH'
#!/bin/bash
[ "$1" = network ] && exit 0
args=("${@/#*_default/none}")
exec podman "${args[@]/#--network-alias/--label}"
SH
  add_command docker <<'SH'
#!/bin/bash
compose=(podman-compose --podman-path /run/bin/podman-offline)
case "$1 $2" in
  # podman-compose 1.0.3 has no --wait, and no exec without a terminal.
  "compose up")
    args=("${@:2}")
    "${compose[@]}" "${args[@]/--wait/--detach}" || exit
    [[ $* = *--wait* ]] || exit 0
    for _ in {1..20}; do podman healthcheck run "${PWD##*/}_app_1" && exit; sleep 0.5; done
    exit 1 ;;
  "compose exec") exec podman exec "${PWD##*/}_$3_1" "${@:4}" ;;
  compose\ *) exec "${compose[@]}" "${@:2}" ;;
  # Like Docker, it then adds no account for --user, and no tmpfs for --read-only.
  run\ *) exec podman run --network none --passwd=false --read-only-tmpfs=false "${@:2}" ;;
  build\ *) exec podman build --layers=false --pull=never "${@:2}" ;;
  *) exec podman "$@" ;;
esac
SH
  PATH=/run/bin:$PATH
  health() { podman healthcheck run "$1" 2>&1 && echo healthy; }
}

set_up_docker() {
  export DOCKER_HOST=unix:///run/engine.sock
  mount --make-rshared /
  dockerd --host "$DOCKER_HOST" --data-root /srv/storage --storage-driver overlay2 \
    --exec-opt native.cgroupdriver=cgroupfs > /run/engine.log 2>&1 &
  trap "kill $!; wait $!" EXIT
  wait_until docker info > /dev/null 2>&1 || { tail /run/engine.log; exit 1; }
  docker --version
  docker compose version

  health_of() { docker inspect --format '{{.State.Health.Status}}' "$1"; }
  has_health() { [ "$(health_of "$1")" != starting ]; }
  health() { wait_until has_health "$1"; health_of "$1"; }
}

# Builds an image from the Dockerfile on the input and the working directory. It prints nothing unless it fails.
build() {
  cat > Dockerfile
  # A check must not pass on the image of an earlier round.
  docker rmi --force "$1" > /dev/null 2>&1 || true
  docker build --tag "$1" . > /run/build.log 2>&1 || tail -n 30 /run/build.log
}

# Makes the root folder /input/$1 the image $2. Any more arguments are options of `docker import`.
import_image() {
  tar -C "/input/$1" -c . |
    docker import --change 'ENV PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin' "${@:3}" - "$2" > /run/import.log 2>&1 ||
    { cat /run/import.log; return 1; }
}

# Either stand-in takes the name oven/bun:1, so that the recipes run on it as they are printed.
make_base_image() {
  import_image "$1" oven/bun:1 --change 'WORKDIR /home/bun/app' --change 'ENTRYPOINT ["/usr/local/bin/docker-entrypoint.sh"]'
}

# What .ci/run and .ci/release share: the set-up, and the count of tests.
set -euo pipefail
cd "$(dirname "$0")/.."
export CI=true DEBIAN_FRONTEND=noninteractive PATH="$PWD/node_modules/.bin:$PATH"

work=$(mktemp -d /tmp/bun-privileges-ci-XXXXXX)
trap 'rm -rf --one-file-system "$work"' EXIT
chmod 755 "$work"
: > "$work/passes"

step() { printf '\n== %s\n' "$*"; }

# Installs what the suite needs, and any Debian packages given.
set_up() {
  step "Set-up"
  apt-get update -qq
  apt-get install -y -qq --no-install-recommends git gcc libc6-dev util-linux mount strace libcap2-bin openssl "$@" > /dev/null
  npm ci --include=dev --no-audit --no-fund
}

# Runs a `bun test` command, and fails if it skipped anything.
unskipped() {
  "$@" 2>&1 | tee "$work/log"
  if grep -Eq '^ *[0-9]+ (skip|todo)$' "$work/log"; then
    echo "As root, a skipped test is a failure." >&2
    return 1
  fi
  sed -nE 's/^ *([0-9]+) pass$/\1/p' "$work/log" | tail -n 1 >> "$work/passes"
}

count_passes() { awk '{ sum += $1 } END { print sum + 0 }' "$work/passes"; }

# What catches an everyday mistake.
everyday_checks() {
  step "Biome and tsc"
  npm run lint

  step "The suite, as root"
  unskipped npm test

  step "The suite, as an ordinary user"
  cp -a . "$work/checkout"
  chown -R 4000:4000 "$work/checkout"
  (cd "$work/checkout" && HOME="$PWD" setpriv --reuid=4000 --regid=4000 --clear-groups npm test)

  step "The built package: each way to install it, and its command"
  unskipped bun test ./tests/release/install.test.ts

  step "The simulation of FreeBSD"
  unskipped bun test ./tests/release/freebsd.test.ts
}

// chownTree, and the container example, on volumes as people have them. Needs bindfs, btrfs-progs, chattr and PLATFORMS.
// Each volume is made on a tmpfs in a mount namespace of its own, and `find` is the witness.
import { expect } from "bun:test";
import { programs } from "../support/command.ts";
import { exec, rootTest, run } from "../support/harness.ts";
import { containerEntry, read } from "../support/samples.ts";
import { folder, stage } from "../support/stage.ts";
import * as starts from "../support/starts.ts";
import { OVERLAY, onVolume } from "../support/volume.ts";

const OPTIONS = "exclude or bestEffort";
const fuse = (flags) => `mv data source; mkdir data; bindfs ${flags} source data`;

// `left` is what isn't the user's afterwards, and `failed` gives a pattern for each failure.
const VOLUMES = {
  "two names of one file": {
    script:
      "mkdir data/a data/b; ln data/file data/a/one; sleep 0.1; touch data/a/new; ln data/a/new data/b/new",
  },
  "two names of one file in an image's layer": {
    script: `ln data/file data/twin; ${OVERLAY}`,
  },
  "a link from outside": { script: "ln data/file outside", left: ["file"], skipped: ["/srv/data/file"] },
  "an immutable file": {
    script: "touch data/a data/z; chattr +i data/file",
    left: ["file"],
    failed: [/^EPERM .*data\/file".*immutable/],
  },
  "a read-only snapshot": {
    script: `truncate -s 120M image; mkfs.btrfs -q image; mount -o loop image data; touch data/file
      btrfs subvolume snapshot -r data data/.snapshot; touch data/later`,
    left: [".snapshot", ".snapshot/file"],
    failed: [/^EROFS .*\.snapshot\/file".*read-only/, /^EROFS .*\.snapshot"/],
  },
  "an unmapped lost+found": {
    script: "chown -R 100000:100000 data /home; mkdir -m 700 data/lost+found",
    start: starts.podman,
    left: ["lost+found"],
    failed: [/^EACCES (?!.*cap-add).*lost\+found".*namespace probably doesn't map/],
  },
  "an idmapped mount with an unmapped owner, for nobody": {
    script: `chown 70000:70000 data/file; bun ${stage("support/idmap.ts")} data "0 100000 65536"`,
    uid: 65534,
    left: [""],
    failed: [/^EOVERFLOW .*data\/file".*idmapped/, /^EOVERFLOW .*data"/],
  },
  // A simulation: the filesystem's server has none of root's powers over files.
  root_squash: {
    script: `mkdir -m 700 data/private; chown -R 7:7 data; mv data source; mkdir data
      setpriv --bounding-set -all,+sys_admin bindfs source data`,
    left: ["", "file", "private"],
    failed: Array(3).fill(/^E(PERM|ACCES) (?!.*cap-add).*root_squash/),
  },
  "a mount that keeps no owners": {
    script: fuse("--chown-ignore --chgrp-ignore"),
    left: ["", "file"],
    failed: Array(2).fill(/^ERR_VERIFICATION_FAILED .*keeps no owners/),
  },
  "a read-only volume": {
    script: "mount --bind -o ro data data",
    left: ["", "file"],
    failed: Array(2).fill(/^EROFS /),
  },
  "a set-gid file, without CAP_FOWNER": {
    script: "chown 7:7 data/file; chmod 2755 data/file",
    start: () => starts.without("fowner"),
    left: ["file"],
    failed: [/^EPERM (?!.*CHOWN).*--cap-add FOWNER/],
  },
  "a bind mount of a file that was replaced": {
    script: "rm -r data; touch data source new; mount --bind source data; mv new source",
  },
};

// They are made and deleted through the mount, and behind its back.
const CHURN = `${fuse("")}; for top in data source; do
  bun -e 'const fs = require("node:fs"), top = process.argv[1] + "/" + process.argv[1];
    for (;;) try {
      fs.mkdirSync(top, { recursive: true });
      for (let at = 0; at < 40; at++) fs.writeFileSync(top + (at % 2 ? "/" : "-") + at, "");
      for (let at = 0; at < 40; at++) fs.unlinkSync(top + (at % 2 ? "/" : "-") + at);
      fs.rmdirSync(top);
    } catch {}' $top &
  done; sleep 0.2`;

function chown(library, witness, [user, options]) {
  let result = null;
  const error = witness.attempt(() => (result = library.chownTree("/srv/data", user, options)));
  const { stdout } = Bun.spawnSync([
    "find",
    "/srv/data",
    "!",
    "-uid",
    user.split(":")[0],
    "-printf",
    "%P\\n",
  ]);
  return { ...error, ...result, left: `${stdout}`.split("\n").slice(0, -1).sort() };
}

/** Starts the example, asks it once, and stops it. */
function serve(start, uid) {
  const cwd = folder({ "server.ts": read("docs/examples/container/server.ts") });
  const ask = `for (;; await Bun.sleep(20)) try { console.log(await (await fetch("http://127.0.0.1:3000")).text()); break; } catch {}`;
  const script = `${containerEntry().join(" ")} bun server.ts > /dev/null & bun -e '${ask}'; kill $!; wait $!`;
  return exec([...starts.network(), ...start, "sh", "-ec", script], {
    cwd,
    env: { PUID: `${uid}`, PGID: `${uid}` },
  });
}

for (const [name, volume] of Object.entries(VOLUMES)) {
  const { script, start = () => [], uid = 5, left = [], skipped = [], failed = [] } = volume;
  const prefix = () => [...onVolume(script), ...start()];

  rootTest(`${name}: all the rest is changed, and what is left is told`, async () => {
    const result = await run(prefix(), chown, [`${uid}:6`, { bestEffort: true }]);
    expect(result).toMatchObject({ code: "ok", left, skipped });
    const told = result.failed.map(
      ({ path, code, message }) => message.includes(path) && `${code} ${message}`,
    );
    expect(told).toEqual(failed.map((pattern) => expect.stringMatching(pattern)));

    const [first = { code: "ok" }] = result.failed;
    const strict = await run(prefix(), chown, [`${uid}:6`]);
    expect(strict).toMatchObject({ code: first.code, left });
    if (!first.message) return;
    expect(strict.message).toStartWith(first.message);
    expect(strict.message).toMatch(new RegExp(` ${failed.length} entr(y|ies) failed.*${OPTIONS}`));
  });

  rootTest(`${name}: the example serves a request`, async () => {
    const line = new RegExp(
      `^bun-privileges: --chown: ${skipped.length} skipped, ${failed.length} failed.*\n$`,
    );
    expect(await serve(prefix(), uid)).toMatchObject({
      status: 0,
      stdout: `hello from ${uid}:${uid}\n`,
      stderr: skipped.length + failed.length ? expect.stringMatching(line) : "",
    });
  });
}

rootTest("files that vanish on FUSE are passed over", async () => {
  const body = (library, witness) => {
    const walks = Array.from({ length: 150 }, (_, at) => library.chownTree("/srv/data", `${5 + (at % 2)}:6`));
    return {
      metOthers: walks.some(({ changed }) => changed > 2),
      skipped: walks.flatMap(({ skipped }) => skipped),
      uid: witness.fs.statSync("/srv/source/file").uid,
    };
  };
  expect(await run(onVolume(CHURN), body)).toEqual({ metOthers: true, skipped: [], uid: 6 });
  expect(await serve(onVolume(CHURN), 5)).toMatchObject({ stdout: "hello from 5:5\n", stderr: "" });
});

rootTest("a lock folder that comes and goes behind a FUSE mount is no failure", async () => {
  const lock = `const fs = require("node:fs");
    for (;;) fs.mkdirSync("source/lock"), Bun.sleepSync(2), fs.rmdirSync("source/lock"), Bun.sleepSync(10);`;
  const start = onVolume(
    `chown -R 5:5 data; ${fuse("")}; ${starts.user(5).join(" ")} bun -e '${lock}' & sleep 0.2`,
  );
  const body = (library, { fs }) => {
    const seen = { failed: [], metLock: false };
    for (let walk = 0; walk < 8000; walk++) {
      seen.metLock ||= fs.existsSync("/srv/source/lock");
      seen.failed.push(...library.chownTree("/srv/data", "5:5", { bestEffort: true }).failed);
    }
    return seen;
  };
  expect(await run(start, body)).toEqual({ failed: [], metLock: true });
});

// sshfs doesn't say ENAMETOOLONG for a name that is too long. Its server is a child here, with no ssh and no network.
rootTest("on sshfs, a busy folder is listed once", async () => {
  const [files, unpacked] = [2000, `${process.env.PLATFORMS}/unpacked`];
  const cwd = programs({ server: `#!/bin/sh\nexec ${unpacked}/usr/lib/openssh/sftp-server` });
  const start = onVolume(`mv data source; mkdir data; (cd source; seq ${files} | xargs touch)
    LD_LIBRARY_PATH=${unpacked}/usr/lib/x86_64-linux-gnu:${unpacked}/lib/x86_64-linux-gnu \\
      ${unpacked}/usr/bin/sshfs -o ssh_command=${cwd}/server here:/srv/source data
    while :; do touch data/busy; rm data/busy; sleep 0.05; done 2>&1 &`);
  const strace = [...starts.asChild, "strace", "-o", `${cwd}/log`, "-e", "trace=openat,newfstatat"];
  const body = (library) => [
    library.chownTree("/srv/data", "5:6").skipped,
    `${Bun.spawnSync("find /srv/source ! -uid 5 ! -name busy".split(" ")).stdout}`,
  ];
  expect(await run([...start, ...strace], body)).toEqual([[], ""]);
  const log = await Bun.file(`${cwd}/log`).text();
  const locks = log.match(/"[\w-]{256}"(?!.*ENAMETOOLONG)/g);
  expect([locks.length > files / 40, new Set(locks).size]).toEqual([true, locks.length]);
  expect(log.match(/^openat\(\d+, "\.", (?!.*O_PATH).*O_DIRECTORY/gm)).toHaveLength(1);
});

// A removal lowers the count an instant before it changes the ctime. A ctime that links never change stands for that instant.
rootTest("a link count that differs after the wait leaves a file unproven, whatever its ctime", async () => {
  const body = (library, { fs }) => {
    const [path, { from }] = ["/srv/source/a (deleted)", Buffer];
    const moves = [() => fs.linkSync(path, "/srv/outside"), () => fs.unlinkSync("/srv/outside")];
    // This runs as the name is looked up: before the count is read again, and after.
    Buffer.from = (...args) => {
      if (args[0] === "a (deleted)\0") moves.shift()();
      return from(...args);
    };
    return [library.chownTree("/srv/data", "5:6").skipped, fs.statSync(path).uid];
  };
  const start = onVolume(
    `touch -d tomorrow "data/a (deleted)"; ${fuse("--ctime-from-mtime -o attr_timeout=0")}`,
  );
  expect(await run(start, body)).toEqual([["/srv/data/a (deleted)"], 0]);
});

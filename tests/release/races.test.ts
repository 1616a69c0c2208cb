// A hostile process moves a hard link to a file outside, while chownTree walks, on each kind of filesystem.
// strace slows the walker, to widen each race. A copy of the library without its proofs shows that the race can be lost.
// The library is raced for at least as long as that took, and SECONDS_EACH raises the least time.
// Needs strace, gcc, xfsprogs, btrfs-progs and PLATFORMS.
import { expect } from "bun:test";
import { cpSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { shell } from "../support/consumer.ts";
import { emulatedBun, rootTest, run } from "../support/harness.ts";
import { checkout, folder, stage } from "../support/stage.ts";
import * as starts from "../support/starts.ts";
import { OVERLAY, onVolume } from "../support/volume.ts";

const SECONDS = Number(process.env.SECONDS_EACH ?? 1.5);
const CONTROL_SECONDS = 30;

const image = (type) => `truncate -s 320M image; mkfs.${type} -q image; mount -o loop image data`;
const FILESYSTEMS = {
  ext4: image("ext4"),
  XFS: image("xfs"),
  btrfs: image("btrfs"),
  tmpfs: "true",
  "an overlay on XFS": `${image("xfs")}; (cd data; mkdir data; ${OVERLAY}); mount --bind data/data data`,
};

// With +D, a removal in b takes long enough for the walker to meet it half done.
const TREE = "cd /srv/data; mkdir -p tree/a/d tree/b; touch secret; chattr +D tree/b 2> /dev/null || true";

const LINK = 'fs.linkSync("secret", "tree/a/t"); pause();';
const RACES = {
  unlink: ["", `${LINK} fs.unlinkSync("tree/a/t");`],
  "rename over": [
    "",
    `${LINK} fs.writeFileSync("tree/a/u", ""); fs.renameSync("tree/a/u", "tree/a/t"); pause(); fs.unlinkSync("tree/a/t");`,
  ],
  "move, then unlink": ["", `${LINK} fs.renameSync("tree/a/t", "tree/b/t"); fs.unlinkSync("tree/b/t");`],
  // To count twice, a link has to stay ahead of the walk four times in a row. Blind moves rarely manage that.
  "moving folders": [
    "ln secret tree/a/d/t",
    `listed("tree/a/d"); fs.renameSync("tree/a/d", "tree/b/d");
    listed("tree/b/d"); pause(); fs.renameSync("tree/b/d", "tree/a/d");`,
  ],
  exchange: [
    "ln secret tree/a/t; touch tree/b/t",
    `listed("tree/a"); exchange("tree/a/t", "tree/b/t");
    listed("tree/b"); pause(); exchange("tree/a/t", "tree/b/t");`,
  ],
};

const racer = (move) => `import fs from "node:fs";
  import { exchange, listed, pause } from "${stage("support/racer.ts")}";
  for (fs.writeFileSync("/srv/racing", \`\${process.pid}\`); ; pause()) { ${move} }`;

async function walk(_, { fs }, [entry, seconds]) {
  const { chownTree } = await import(entry);
  while (!fs.existsSync("/srv/racing")) await Bun.sleep(10);
  const isLost = () => fs.statSync("/srv/data/secret").uid !== 0;
  let walks = 0;
  const began = Date.now();
  for (const end = began + seconds * 1000; Date.now() < end && !isLost(); walks++)
    chownTree("/srv/data/tree", `${5 + (walks % 2)}:6`);
  const isRacing = fs.existsSync(`/proc/${fs.readFileSync("/srv/racing")}/fd/1`);
  return { walks, seconds: (Date.now() - began) / 1000, isLost: isLost(), isRacing };
}

function race(filesystem, [setUp, move], entry, seconds) {
  const main = join(folder({ "racer.ts": racer(move) }), "racer.ts");
  const slowly = "strace -f --seccomp-bpf -o /dev/null -e trace=statx -e inject=statx:delay_enter=300".split(
    " ",
  );
  const start = onVolume(`${filesystem}; ${TREE}\n${setUp}\nbun ${main} 2> /dev/null &`);
  return run([...start, ...starts.asChild, ...slowly], walk, [entry, seconds], {
    timeout: (seconds + 30) * 1000,
  });
}

/** The entry of a copy of the library, with some text replaced. */
function without(...changes) {
  const copy = folder();
  cpSync(join(checkout, "src"), copy, { recursive: true });
  for (const [file, text, replacement] of changes) {
    const path = join(copy, `system/linux/chown/${file}.ts`);
    expect(readFileSync(path, "utf8").split(text)).toHaveLength(2);
    writeFileSync(path, readFileSync(path, "utf8").replace(text, replacement));
  }
  return join(copy, "index.ts");
}

const NO_WAIT = ["ctime", "return stat.ctime * 1000", "return true || stat.ctime * 1000"];
const NO_PROOFS = [
  NO_WAIT,
  ["ctime", "after: Stat | undefined): boolean {", "after) { return isSameFile(before, after);"],
  ["several-links", "fileId(folder.stat)", "folder.path"],
];

const test = (name, body) => rootTest(name, body, (SECONDS + 2 * CONTROL_SECONDS + 60) * 1000);

for (const [where, filesystem] of Object.entries(FILESYSTEMS)) {
  for (const [name, moves] of Object.entries(RACES)) {
    test(`${name} on ${where} gives nothing away, as it does without the proofs`, async () => {
      const control = await race(filesystem, moves, without(...NO_PROOFS), CONTROL_SECONDS);
      expect(control).toMatchObject({ isLost: true });
      const result = await race(filesystem, moves, "bun-privileges", Math.max(SECONDS, control.seconds));
      console.log(
        `The control lost after ${control.seconds} s. The library made ${result.walks} walks in ${result.seconds} s.`,
      );
      expect(result).toMatchObject({ isLost: false, isRacing: true });
      expect(result.seconds).toBeGreaterThanOrEqual(control.seconds);
    });
  }

  test(`links that are all inside a quiet tree are changed on ${where}`, async () => {
    const pairs =
      "cd data; mkdir a b; for at in $(seq 200); do touch a/$at b/single$at; ln a/$at b/$at; done";
    const body = (library) => [
      library.chownTree("/srv/data", "5:6").skipped,
      `${Bun.spawnSync(["find", "/srv/data", "!", "-uid", "5"]).stdout}`,
    ];
    expect(await run(onVolume(`${filesystem}; ${pairs}`), body)).toEqual([[], ""]);
    if (where !== "XFS") return;
    const layer = `${filesystem}; cd data; mkdir data; (${pairs}); ${OVERLAY}; cd ..; mount --bind data/data data`;
    expect(await run(onVolume(layer), body)).toEqual([[], ""]);
  });
}

test("on XFS it is the folder's ctime that shows an exchange", async () => {
  const entry = without(NO_WAIT, ["several-links", "!showsRenames &&", "false &&"]);
  expect(await race(FILESYSTEMS.XFS, RACES.exchange, entry, CONTROL_SECONDS)).toMatchObject({ isLost: true });
});

// One file, given by its path, so that no listing takes the lock first. Every other name is in the cache by then.
async function waitsForRemoval(filesystem, entry, bun) {
  const cwd = folder();
  await shell(cwd, `gcc -w -pthread -o hold ${stage("support/hold.c")}`);
  const body = async (_, { fs }, entry) => {
    const { chownTree } = await import(entry);
    process.chdir("/srv");
    for (const uid of [5, 6]) chownTree("data/file", `${uid}:6`);
    fs.writeFileSync("go", "");
    while (!fs.existsSync("held")) await Bun.sleep(1);
    const wasHeld = !fs.existsSync("released");
    return {
      changed: chownTree("data/file", "7:6").changed,
      hasWaited: wasHeld && fs.existsSync("released"),
    };
  };
  const hold = `until [ -e go ]; do sleep 0.01; done; ${cwd}/hold data/other held released`;
  const { changed, hasWaited } = await run(
    onVolume(`${filesystem}; touch data/file; (${hold}) &`),
    body,
    entry,
    { bun },
  );
  expect(changed).toBe(1);
  return hasWaited;
}

// A simulation of ZFS with longname, and of bcachefs: ext4 allows the shorter name, and caches that it is missing.
const ALLOWED = ["one-link", "NAME_MAX + 1", "NAME_MAX"];

for (const [where, bun] of Object.entries({ natively: undefined, "under qemu-user": emulatedBun() })) {
  test(`the lock waits for a removal, also where the long name is allowed, ${where}`, async () => {
    for (const entry of ["bun-privileges", without(ALLOWED)])
      expect(await waitsForRemoval(FILESYSTEMS.ext4, entry, bun)).toBe(true);
  });
}

test("where the long name is allowed, one that is repeated takes no lock", async () => {
  const entry = without(ALLOWED, ["one-link", "name = randomName()", 'name = ""']);
  expect(await waitsForRemoval(FILESYSTEMS.ext4, entry)).toBe(false);
});

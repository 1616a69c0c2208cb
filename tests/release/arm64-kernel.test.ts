// The core paths on a real arm64 kernel, under qemu-system with no network. One boot runs every case.
import { expect } from "bun:test";
import { readdirSync } from "node:fs";
import { coreCases, scriptCase } from "../support/core.ts";
import { bare, exec, resting, rootTest } from "../support/harness.ts";
import { containerEntry, read } from "../support/samples.ts";
import { commandIn, folder, stage } from "../support/stage.ts";

const { PLATFORMS } = process.env;

// Other test files share the stage, and their folders would overfill the guest.
const others = readdirSync(stage()).filter((name) => name !== "node_modules" && name !== "support");

// The host's kernel may have no autofs.
function automountCase() {
  const cwd = folder({ "server.ts": read("docs/examples/container/server.ts") });
  const body = `async (library, witness) => {
    const points = ["/top", "/way", "/tree/inside", "/srv/data"];
    for (const point of [...points, "/home/bun"]) witness.fs.mkdirSync(point, { recursive: true });
    Bun.spawn(["setsid", "bun", "${stage("support/automount.ts")}", ...points], { stdio: ["ignore", "ignore", "ignore"] });
    while (!witness.fs.existsSync("ready")) await Bun.sleep(100);
    const results = ["/top", "/way/file", "/tree"].map((path) => library.chownTree(path, "5:6"));
    const mounted = witness.fs.readFileSync("/proc/mounts", "utf8").match(/(?<=^none )\\S+(?= tmpfs)/gm);
    Bun.spawn(${JSON.stringify([...containerEntry(commandIn(stage())), "bun", "server.ts"])}, { cwd: "${cwd}", stdio: ["ignore", "ignore", "inherit"] });
    let answer;
    for (let tries = 0; !answer && tries < 600; tries++, await Bun.sleep(100))
      answer = await fetch("http://127.0.0.1:3000").then((response) => response.text(), () => {});
    const owners = ["/top/file", "/way/file", "/srv/data/file"].map((path) => witness.fs.statSync(path).uid);
    return [results, mounted, owners, answer];
  }`;
  return scriptCase("an automount point is mounted and changed, unless it is inside the tree", body, [
    [{ changed: 2 }, { changed: 1 }, { changed: 1, skipped: ["/tree/inside"] }],
    ["/top", "/way"],
    [5, 5, 1000],
    "hello from 1000:1000",
  ]);
}

// Under no_new_privs, this kernel's exec sets the effective uid back to the real one.
function restingCase(start) {
  const body = async (library, witness) => {
    const status = ["cat", "/proc/self/status"];
    const job = async () => witness.parse(await library.spawnAs("5:6", status).stdout.text());
    const fromRoot = await job();
    library.restAs("7:7");
    const inBody = library.withFilesystemUser("5:6", () => witness.native().idle() && witness.caller());
    const children = [witness.child(), witness.parse(`${Bun.spawnSync(status).stdout}`)];
    const pipeline = library.spawnAs("5:6", ["sh", "-c", "sleep 999 | (echo ready; sleep 999); :"]);
    for await (const _ of pipeline.stdout) pipeline.kill();
    return [fromRoot, await job(), inBody, children, await pipeline.exited, witness.states()];
  };
  const job = { ...bare(5, 6), nnp: start !== "" };
  const expected = [job, job, { uid: [0, 7, 0, 5], eff: "0" }, [bare(7), bare(7)], 143, [resting(7)]];
  return { ...scriptCase(`restAs and spawnAs ${start}`, body, expected), start };
}

const cases = [
  ...coreCases(),
  scriptCase(
    "withFilesystemUser, with a thread that starts in it",
    (library, witness) => [
      library.withFilesystemUser("5:6", () => witness.native().idle() && witness.caller()),
      witness.states(),
    ],
    [{ uid: [0, 0, 0, 5], groups: [6] }, [{ uid: [0, 0, 0, 0], groups: [] }]],
  ),
  scriptCase(
    "a filesystem ID is read without privilege",
    (library) => [process.arch, library.dropPrivileges("5:6") && `${library.Credentials.current()}`],
    ["arm64", "uid=5 gid=6 groups=6"],
  ),
  ...["", "/usr/bin/setpriv --no-new-privs"].map(restingCase),
  automountCase(),
];

const needed = readdirSync(stage()).filter((name) => !others.includes(name));

const INIT = `#!/bin/busybox sh
  /bin/busybox --install -s /bin
  export PATH=/bin HOME=/root USER=root LOGNAME=root NO_COLOR=1 BUN_RUNTIME_TRANSPILER_CACHE_PATH=0
  mount -t proc proc /proc; mount -t devtmpfs dev /dev; ip link set lo up; insmod /autofs4.ko
  ${cases.map(({ cwd, args, start = "" }, at) => `cd ${cwd}; ${start} bun ${args.join(" ")} > /out 2>&1; echo "<case ${at} $?>$(cat /out)</case>"`).join("\n")}
  poweroff -f`;

async function boot() {
  const cwd = folder({
    "root/init": INIT,
    "root/etc/passwd": "root:x:0:0::/root:\nnobody:x:65534:65534::/:\n",
  });
  const qemu = `${PLATFORMS}/qemu`;
  const [kernel] = readdirSync(`${PLATFORMS}/debian-arm64/boot`).filter((name) => name.startsWith("vmlinuz"));
  const script = `
    cd root; mkdir -p bin lib proc dev root .${stage()}; chmod 755 . init; chmod 1777 tmp
    cp ${PLATFORMS}/debian-arm64/bin/busybox ${PLATFORMS}/arm64/bun bin
    cp -a ${PLATFORMS}/debian-arm64/lib/aarch64-linux-gnu ${PLATFORMS}/debian-arm64/lib/ld-linux-aarch64.so.1 lib
    cp ${PLATFORMS}/debian-arm64/lib/modules/*/kernel/fs/autofs/autofs4.ko .
    install -D -t usr/bin ${PLATFORMS}/debian-arm64/usr/bin/setpriv
    cp -a ${needed.map((name) => stage(name)).join(" ")} .${stage()}
    find . | cpio --quiet -o -H newc > ../initrd; cd ..
    exec ${qemu}/lib/x86_64-linux-gnu/ld-linux-x86-64.so.2 --library-path ${qemu}/lib/x86_64-linux-gnu:${qemu}/usr/lib/x86_64-linux-gnu \\
      ${qemu}/usr/bin/qemu-system-aarch64 -M virt -cpu cortex-a72 -smp 2 -m 2048 -nic none -nographic -no-reboot \\
      -kernel ${PLATFORMS}/debian-arm64/boot/${kernel} -initrd initrd -append "console=ttyAMA0 quiet loglevel=0 panic=-1"`;
  return (await exec(["sh", "-ec", script], { cwd, timeout: 580_000 })).output.replaceAll("\r", "");
}

let booted = null;

for (const [at, { name, check }] of cases.entries()) {
  rootTest(
    `arm64 kernel: ${name}`,
    async () => {
      booted ??= boot();
      const log = await booted;
      const [, status, output = log] = new RegExp(`<case ${at} (\\d+)>(.*?)</case>`, "s").exec(log) ?? [];
      expect({ output, status }).toMatchObject({ status: "0" });
      check(output);
    },
    600_000,
  );
}

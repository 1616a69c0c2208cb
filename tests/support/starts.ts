// Command prefixes that start a child in the states that real deployments have.
import { join } from "node:path";
import { folder, stage } from "./stage.ts";

const list = (sign, names) => names.map((name) => sign + name).join(",");

export const root = ["setpriv", "--clear-groups"];
export const extraGroups = ["setpriv", "--groups", "0,4,27"];
export const noFixup = [...extraGroups, "--securebits", "+no_setuid_fixup"];
export const inheritable = [...root, "--inh-caps", "+chown,+setuid,+sys_admin"];
export const user = (uid = 1000, gid = uid) => [
  "setpriv",
  `--reuid=${uid}`,
  `--regid=${gid}`,
  "--clear-groups",
];
export const without = (...names) => [...root, "--bounding-set", list("-", names)];
export const only = (...names) => [
  ...root,
  "--bounding-set",
  ["-all", ...names.map((name) => `+${name}`)].join(","),
];
export const holding = (id, name) => [...user(id), `--inh-caps=+${name}`, `--ambient-caps=+${name}`];
export const rootless = [...user(), "unshare", "-Ur"];

/** systemd's User= with AmbientCapabilities=. */
export const ambient = (...more) => {
  const names = list("+", ["setuid", "setgid", ...more]);
  return [
    "setpriv",
    "--reuid=1000",
    "--regid=1000",
    "--groups=27",
    "--inh-caps",
    names,
    "--ambient-caps",
    names,
  ];
};

export const docker = only(
  ..."chown dac_override fowner fsetid kill setgid setuid setpcap net_bind_service net_raw".split(" "),
  ..."sys_chroot mknod audit_write setfcap".split(" "),
);

/** Runs a shell script, then the command in that shell's place. */
export const inShell = (script) => ["sh", "-c", `${script}; exec "$@"`, "sh"];

/** Runs a shell script in new namespaces, then the command. */
export const inside = (namespaces, script) => [
  "unshare",
  namespaces,
  "sh",
  "-ec",
  `${script}\nexec "$@"`,
  "sh",
];

/** Thread numbers and a /proc of its own. Whatever the command starts ends with it. */
export const ownProcesses = ["unshare", "-pf", "--kill-child", "--mount-proc"];

/** Runs the command as a new child. strace would otherwise wait for what an earlier prefix left in the background. */
export const asChild = ["sh", "-c", '"$@"; exit', "sh"];

/** Makes a project's folder a mount of its own, as a volume is. */
export const asVolume = ({ cwd }) => inside("-m", `mount --bind ${cwd} ${cwd}; cd ${cwd}`);

/** Another shell in the place of /bin/sh. */
export const withShell = (name) => inside("-m", `mount --bind $(command -v ${name}) /bin/sh`);

/** A network of its own, so that port 80 is free, privileged and out of everyone else's reach. */
export const network = () => inside("-n", `${stage("bun")} ${stage("support/loopback.ts")}`);

/** Private account files: root, app (2000, also in web and logs), web, logs, and any lines given. */
export function accounts({
  passwd = "",
  group = "",
  nsswitch = "passwd: files\ngroup: files\n",
  encoding = "utf8",
} = {}) {
  const files = {
    passwd: Buffer.from(`root:x:0:0::/root:/bin/sh\napp:x:2000:2000::/home/app:/bin/sh\n${passwd}`, encoding),
    group: Buffer.from(`root:x:0:\napp:x:2000:\nweb:x:2001:app\nlogs:x:2002:other,app\n${group}`, encoding),
    "nsswitch.conf": nsswitch,
  };
  const path = folder(files);
  const mounts = Object.keys(files).map((name) => `mount --bind ${join(path, name)} /etc/${name}`);
  return inside("-m", mounts.join("\n"));
}

/** A user namespace whose map includes nobody. `outside` is the prefix of what enters it. */
function mapped(outside, unshare = "", map = "0 100000 65536") {
  const script = `
    fifo=$(mktemp -u -p ${folder()}); mkfifo -m 666 $fifo
    ${outside.join(" ")} unshare -U ${unshare} sh -c 'read _ < $0; exec "$@"' $fifo "$@" &
    exec 3> $fifo
    for map in uid_map gid_map; do env printf "${map}" > /proc/$!/$map; done
    echo >&3; wait $!`;
  return ["sh", "-ec", script, "sh"];
}

/** Root as the first of a subordinate range, as under userns-remap. */
export const podman = () => mapped(user(100000));
/** Root of a rootless container, who is the host's user 1000. */
export const rootlessPodman = () => mapped(user(1000), "", "0 1000 1\\n1 100000 65536");
/** Root of the first kind, with the host's group 4242, as under `--group-add keep-groups`. */
export const keepGroups = () => mapped([...user(100000).slice(0, 3), "--groups=4242"]);
/** The host's root, which the namespace doesn't map. */
export const hostRoot = (unshare = "--keep-caps") => mapped(["setpriv", "--groups=0"], unshare);

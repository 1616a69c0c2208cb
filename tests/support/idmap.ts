// Usage: bun idmap.ts FOLDER "0 100000 65536". Mounts FOLDER over itself with that map of IDs.
import { openSync, readlinkSync, writeFileSync } from "node:fs";
import { AT_FDCWD, cString, syscall } from "./kernel.ts";

const [AT_EMPTY_PATH, OPEN_TREE_CLONE] = [0x1000, 1];
const [MOUNT_ATTR_IDMAP, MOVE_MOUNT_F_EMPTY_PATH] = [0x100000n, 4];

const [folder, map] = process.argv.slice(2);

const holder = Bun.spawn(["unshare", "-U", "cat"], { stdin: "pipe" });
const namespace = `/proc/${holder.pid}/ns/user`;
while (readlinkSync(namespace) === readlinkSync("/proc/self/ns/user")) await Bun.sleep(5);
for (const name of ["uid_map", "gid_map"]) writeFileSync(`/proc/${holder.pid}/${name}`, map);

const tree = syscall("open_tree", AT_FDCWD, cString(folder), OPEN_TREE_CLONE);
const attributes = BigUint64Array.of(MOUNT_ATTR_IDMAP, 0n, 0n, BigInt(openSync(namespace)));
const status =
  syscall("mount_setattr", tree, cString(""), AT_EMPTY_PATH, attributes, attributes.byteLength) ||
  syscall("move_mount", tree, cString(""), AT_FDCWD, cString(folder), MOVE_MOUNT_F_EMPTY_PATH);
holder.kill();
process.exit(status && 1);

// Usage: setsid bun automount.ts FOLDER... Makes each an automount point, on which a tmpfs with one file is mounted.
import { dlopen } from "bun:ffi";
import { openSync, readSync, writeFileSync } from "node:fs";
import { cString } from "./kernel.ts";

const { pipe, mount, ioctl } = dlopen("libc.so.6", {
  pipe: { args: ["ptr"], returns: "i32" },
  mount: { args: ["ptr", "ptr", "ptr", "u64", "ptr"], returns: "i32" },
  ioctl: { args: ["i32", "u64", "u64"], returns: "i32" },
}).symbols;

const AUTOFS_IOC_READY = 0x9360;
// Byte offsets in `struct autofs_v5_packet`.
const [TOKEN, DEVICE] = [8, 12];

const ends = new Int32Array(2);
pipe(ends);
const points = new Map();
for (const path of process.argv.slice(2)) {
  const options = `fd=${ends[1]},pgrp=${process.pid},minproto=5,maxproto=5,direct`;
  if (mount(cString("none"), cString(path), cString("autofs"), 0, cString(options)))
    throw new Error("no autofs");
  const fd = openSync(path);
  points.set((await Bun.file(fd).stat()).dev, { path, fd });
}
writeFileSync("ready", "");

for (const packet = Buffer.alloc(512); readSync(ends[0], packet); ) {
  const { path, fd } = points.get(packet.readUInt32LE(DEVICE));
  mount(cString("none"), cString(path), cString("tmpfs"), 0, cString("mode=755"));
  writeFileSync(`${path}/file`, "");
  ioctl(fd, AUTOFS_IOC_READY, packet.readUInt32LE(TOKEN));
}

// Brings up `lo` in a new network namespace, without needing iproute2.
import { dlopen } from "bun:ffi";

const { socket, ioctl } = dlopen("libc.so.6", {
  socket: { args: ["i32", "i32", "i32"], returns: "i32" },
  ioctl: { args: ["i32", "u64", "ptr"], returns: "i32" },
}).symbols;

const SIOCSIFFLAGS = 0x8914;
const request = Buffer.alloc(40);
request.write("lo");
request[16] = 1;
process.exit(ioctl(socket(2, 2, 0), SIOCSIFFLAGS, request));

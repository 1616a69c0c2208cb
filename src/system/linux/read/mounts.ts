// Reads /proc/self/mountinfo.

import { readProcFile } from "./proc.js";

/** `point` is in Latin-1, which keeps any bytes. */
export type MountRow = { readonly id: number; readonly point: string; readonly options: readonly string[] };

export function readMountTable(): MountRow[] {
  const lines = (readProcFile("/proc/self/mountinfo") ?? "").split("\n").filter(Boolean);
  return lines.map((line) => {
    const [id, _parent, _device, _root, escaped = "", options = ""] = line.split(" ");
    const point = escaped.replace(/\\(\d{3})/g, (_, octal) => String.fromCharCode(Number.parseInt(octal, 8)));
    return { id: Number(id), point, options: options.split(",") };
  });
}

// Reads /proc/self/mountinfo.

import { readProcFile } from "./proc.js";

export type MountRow = {
  readonly id: number;
  readonly parent: number;
  /** In Latin-1, which keeps any bytes. */
  readonly point: string;
  readonly options: readonly string[];
  /** Whether the mount is, or its whole filesystem. */
  readonly isReadOnly: boolean;
};

export function readMountTable(): MountRow[] {
  const lines = (readProcFile("/proc/self/mountinfo") ?? "").split("\n").filter(Boolean);
  return lines.map((line) => {
    const [id, parent, _device, _root, escaped = "", options = "", ...rest] = line.split(" ");
    const point = escaped.replace(/\\(\d{3})/g, (_, octal) => String.fromCharCode(Number.parseInt(octal, 8)));
    // The last field has the filesystem's options.
    const isReadOnly = [options, rest.at(-1)].some((list) => list?.split(",")[0] === "ro");
    return { id: Number(id), parent: Number(parent), point, options: options.split(","), isReadOnly };
  });
}

/** The mounts that no other one covers. The order of the rows doesn't tell, since an old mount can be moved on top of a newer one. */
export function findVisible(table: readonly MountRow[]): MountRow[] {
  const byId = new Map(table.map((row) => [row.id, row]));
  // A path never enters a mount that lies on top of the process's root.
  const places = new Set(
    table.filter(({ point }) => point !== "/").map(({ parent, point }) => `${parent} ${point}`),
  );
  const isHidden = ({ id, parent, point }: MountRow): boolean => {
    const above = [...point.matchAll(/\//g)].map(({ index }) => point.slice(0, index));
    if (above.some((folder) => places.has(`${parent} ${folder}`))) return true;
    const below = byId.get(parent);
    return parent !== id && below !== undefined && isHidden(below);
  };
  return table.filter((row) => !places.has(`${row.id} ${row.point}`) && !isHidden(row));
}

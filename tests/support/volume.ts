// Volumes for chownTree, each on a tmpfs in a mount namespace of its own.
import * as starts from "./starts.ts";

/** Runs `script` in /srv, which holds data/file. Whatever it starts ends with the namespace. */
export const onVolume = (script) => [
  ...starts.ownProcesses,
  ...starts.inside(
    "-m",
    `mount -t tmpfs -o mode=755 none /home; mount -t tmpfs -o mode=755 none /srv
    (cd /srv; mkdir data /home/bun; touch data/file; ${script}) > /dev/null`,
  ),
];

/** Makes what is in `data` an image's lower layer. */
export const OVERLAY = `mv data lower; mkdir upper work data
  mount -t overlay -o lowerdir=lower,upperdir=upper,workdir=work none data`;

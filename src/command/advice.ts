// The library's messages advise someone who calls it. This rewords them for someone who has only the command.

export const REWORDINGS: readonly [library: string, command: string][] = [
  [", so call it before the drop.", "."],
  [", for this call.", "."],
  [", and chroot last.", "."],
  ['Pass groups: "keep" alone.', "Leave out --inherit-groups, and the command starts without that group."],
  ['Pass groups: "keep", or give the container', "Give the container"],
  ['To become that user with the groups that it has, pass groups: "keep".', "Start it as root."],
  ["Start it as root, and change groups and gids before the uid.", "Start it as root."],
  ["Call restoreUid(), or end the scope, first.", "Start it as root."],
  ["Leave out inheritCapabilities.", "Leave out --cap-add."],
  ["Do what needs root first, then use dropPrivileges or withUser for another user.", "Leave out --cap-add."],
  ["chownTree in this library.", "--chown in this command."],
  ["If `bun compile` built this program, build it with --no-aot.", ""],
  [
    "Otherwise run Bun without --no-ffi-cc, --no-addons and --aot, and allow memfd_create.",
    "Allow memfd_create, or leave out --cap-add.",
  ],
  ['Pass groups: "keep", or give the group up with setGroups first.', ""],
  ["Drop for good instead.", ""],
  ["Change groups and gids before the uid.", ""],
  ["To stay that user with no capability, call dropCapabilities().", ""],
  ["Make this call before they start.", ""],
  [
    "If it is an emulator's or io_uring's thread, dropPrivileges can pass it over with allowForeignThreads.",
    "",
  ],
  ["For a file that an ordinary user can run here too, put the call under `if (isPrivileged())`.", ""],
];

export function reword(message: string): string {
  // Where a sentence is left out, the space before it goes too.
  return REWORDINGS.reduce((text, [from, to]) => text.replace(to ? from : ` ${from}`, to), message);
}

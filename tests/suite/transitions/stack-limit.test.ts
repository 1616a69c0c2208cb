// Near the stack's limit, a call that changes the identity throws a plain RangeError, and changes nothing.
import { expect } from "bun:test";
import { exec, resting, rootTest, run, script } from "../../support/harness.ts";
import * as starts from "../../support/starts.ts";

/** Overflows the stack, and on the way back tries `call` at each depth until it works. Gives the errors' names. */
function climb(call) {
  const errors = [];
  const descend = () => {
    try {
      descend();
    } catch {
      try {
        call();
      } catch (error) {
        errors[errors.length] = error;
        throw error;
      }
    }
  };
  descend();
  return [...new Set(errors.map((error) => (error.name === "RangeError" ? error.name : `${error}`)))];
}

const climbing = (prepare, call) => `(library, witness) => {
  library = witness.throwing(library);
  const context = (${prepare})(library);
  const call = ${call};
  return [(${climb})(() => call(library, context)), witness.states()];
}`;

const nothing = () => {};
const atRest = (library) => library.restAs("7:7");
const ROOT = { uid: [0, 0, 0, 0], gid: [0, 0, 0, 0], groups: [] };
const RESTING = resting(7);

for (const [name, prepare, call, expected] of [
  ["withFilesystemUser", nothing, (library) => library.withFilesystemUser("5:5", () => {}), ROOT],
  ["withFilesystemUser at rest", atRest, (library) => library.withFilesystemUser("5:5", () => {}), RESTING],
  ["withUser", nothing, (library) => library.withUser("5:5", () => {}), ROOT],
  ["withUser by name", nothing, (library) => library.withUser("nobody", () => {}), ROOT],
  ["withoutPrivileges", nothing, (library) => library.withoutPrivileges(() => {}), ROOT],
  ["actAs", nothing, (library) => library.actAs("5:5").restore(), ROOT],
  ["an earlier actAs's restore", (library) => library.actAs("5:5"), (_, scope) => scope.restore(), ROOT],
  ["spawnAs", atRest, (library) => library.spawnAs("5:5", ["true"]), RESTING],
  ["restAs", nothing, atRest, RESTING],
  ["dropPrivileges", nothing, (library) => library.dropPrivileges("nobody"), { uid: Array(4).fill(65534) }],
  ["dropUidPerm", nothing, (library) => library.dropUidPerm(5), { uid: [5, 5, 5, 5] }],
  ["dropUidTemp", nothing, (library) => library.dropUidTemp("nobody"), { uid: [0, 65534, 0, 65534] }],
  ["setFsUid", nothing, (library) => library.setFsUid(5), { uid: [0, 0, 0, 5] }],
  ["setGroups", nothing, (library) => library.setGroups([5]), { groups: [5] }],
]) {
  rootTest(`near the stack's limit, ${name} throws a plain RangeError, or works`, async () => {
    expect(await run(starts.root, climbing(prepare, call))).toMatchObject([["RangeError"], [expected]]);
  });
}

for (const name of ["withFilesystemUser", "withUser"]) {
  rootTest(`a handler that recurses through ${name} until the stack overflows leaves no trace`, async () => {
    const body = (library, witness, name) => {
      // Large frames, so that it takes few scopes to get there.
      const padding = Array(200).fill(0);
      const recurse = () => [library[name]("5:5", () => {}), recurse(...padding)];
      const before = witness.everything();
      return [witness.attempt(recurse).name, Bun.deepEquals(before, witness.everything())];
    };
    expect(await run(starts.root, body, name)).toEqual(["RangeError", true]);
  });
}

rootTest("a drop that has no room is a failed drop, and ends the process", async () => {
  const body = `(library) => (${climb})(() => library.dropPrivileges("5:5"))`;
  expect(await exec([...starts.root, "bun", script(body)])).toMatchObject({ status: 1, stdout: "" });
});

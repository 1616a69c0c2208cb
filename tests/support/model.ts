// The library, a model of setresuid(2) and /proc must agree after each step of a random sequence.
import { expect } from "bun:test";
import fc from "fast-check";
import { run } from "./harness.ts";

const id = fc.constantFrom(0, 0, 1, 2, 3000000000);
const ids = fc.record({ real: id, effective: id, saved: id }, { requiredKeys: [] });
const stepOf = (hasFsIds) =>
  fc.oneof(
    { weight: 3, arbitrary: fc.tuple(fc.constantFrom("setUserIds", "setGroupIds"), ids) },
    {
      weight: 3,
      arbitrary: fc.tuple(
        fc.constantFrom(
          "dropUidTemp",
          "dropGidTemp",
          "dropGidPerm",
          ...(hasFsIds ? ["setFsUid", "setFsGid"] : []),
        ),
        id,
      ),
    },
    { weight: 3, arbitrary: fc.tuple(fc.constantFrom("restoreUid", "restoreGid")) },
    { weight: 1, arbitrary: fc.tuple(fc.constant("setGroups"), fc.uniqueArray(id, { maxLength: 3 })) },
    { weight: 1, arbitrary: fc.tuple(fc.constant("dropUidPerm"), id) },
  );

/** The next state, or undefined for EPERM. From plain root, privilege is in effect just while the euid is 0. */
function next(state, [name, value]) {
  const kind = /Uid|User/.test(name) ? "uid" : "gid";
  const [real, effective, saved, fs] = state[kind];
  const canRegain = name === "dropUidPerm" && (real === 0 || saved === 0);
  const isPrivileged = state.uid[1] === 0 || canRegain;
  if (name === "setGroups") {
    const groups = value.toSorted((a, b) => a - b);
    return isPrivileged || `${groups}` === `${state.groups}` ? { ...state, groups } : undefined;
  }
  if (name.startsWith("setFs")) {
    const isAllowed = isPrivileged || [real, effective, saved, fs].includes(value);
    return isAllowed ? { ...state, [kind]: [real, effective, saved, value] } : undefined;
  }
  let asked = [real, saved, saved];
  if (name.endsWith("Ids")) asked = [value.real ?? real, value.effective ?? effective, value.saved ?? saved];
  if (name.endsWith("Perm")) asked = [value, value, value];
  if (name.endsWith("Temp")) asked = [real, value, value === effective ? saved : effective];
  const isAllowed = isPrivileged || asked.every((wanted) => [real, effective, saved].includes(wanted));
  return isAllowed ? { ...state, [kind]: [...asked, asked[1]] } : undefined;
}

const play = (library, witness, steps) =>
  steps.map(([name, value]) => {
    try {
      return { code: "ok", said: witness.flat(library[name](value)), proc: witness.states() };
    } catch (error) {
      return { code: error.code, said: witness.flat(error.credentials), proc: witness.states() };
    }
  });

export async function checkModel(start, { hasFsIds = true, ...options } = {}) {
  const outcomes = new Set();
  const property = fc.asyncProperty(
    fc.array(stepOf(hasFsIds), { minLength: 8, maxLength: 25, size: "max" }),
    async (steps) => {
      let state = { uid: [0, 0, 0, 0], gid: [0, 0, 0, 0], groups: [] };
      for (const [at, { code, said, proc }] of (await run(start, play, steps, options)).entries()) {
        const expected = next(state, steps[at]);
        state = expected ?? state;
        expect({ at, code, said, proc }).toMatchObject({
          code: expected ? "ok" : "EPERM",
          said: state,
          proc: [state],
        });
        expect(proc[0].prm !== "0").toBe(state.uid.slice(0, 3).includes(0));
        outcomes.add(code);
      }
    },
  );
  await fc.assert(property, {
    seed: Number(process.env.SEED ?? 80),
    numRuns: Number(process.env.RUNS ?? 50),
  });
  expect(outcomes).toEqual(new Set(["ok", "EPERM"]));
}

// The independent witness: /proc, read through node:fs and parsed without the library's help.
import { readdirSync, readFileSync } from "node:fs";

export function parse(text) {
  const fields = Object.fromEntries(text.split("\n").map((line) => line.split(/:\s*/, 2)));
  const numbers = (name) => (fields[name].match(/\d+/g) ?? []).map(Number);
  // gVisor has no ambient set.
  const hex = (name) => (name === "CapAmb" ? (fields[name] ?? "0") : fields[name]).replace(/^0+(?=.)/, "");
  return {
    uid: numbers("Uid"),
    gid: numbers("Gid"),
    groups: numbers("Groups"),
    eff: hex("CapEff"),
    prm: hex("CapPrm"),
    inh: hex("CapInh"),
    amb: hex("CapAmb"),
    bnd: hex("CapBnd"),
    nnp: fields.NoNewPrivs === "1",
  };
}

export function threads(pid = "self") {
  // Listed twice, because the kernel can skip a thread while another ends.
  const list = () => readdirSync(`/proc/${pid}/task`);
  return [...new Set([...list(), ...list()])].flatMap((tid) => {
    try {
      const text = readFileSync(`/proc/${pid}/task/${tid}/status`, "utf8");
      return [{ tid: Number(tid), name: /Name:\t(.*)/.exec(text)[1], state: parse(text) }];
    } catch (error) {
      if (error.code === "ENOENT" || error.code === "ESRCH") return [];
      throw error;
    }
  });
}

/** The distinct states among a process's threads, so just one if they agree. */
export function states(pid = "self") {
  return [...new Set(threads(pid).map(({ state }) => JSON.stringify(state)))].map((text) => JSON.parse(text));
}

export const caller = () => parse(readFileSync("/proc/thread-self/status", "utf8"));

/** A `Credentials` in the same shape. */
export const flat = ({ uid, gid, groups }) => ({
  uid: [uid.real, uid.effective, uid.saved, uid.fs],
  gid: [gid.real, gid.effective, gid.saved, gid.fs],
  groups,
});

export const childrenOf = (pid) =>
  readFileSync(`/proc/${pid}/task/${pid}/children`, "utf8").match(/\d+/g)?.map(Number) ?? [];

// The entry point bun-privileges/ids.
export {
  getegid,
  geteuid,
  getrgid,
  getruid,
  getsgid,
  getsuid,
  ids,
  setegid,
  seteuid,
  setrgid,
  setruid,
  setsgid,
  setsuid,
} from "./operations/ids.js";

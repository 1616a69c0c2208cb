// Tells an object's kind by its tag, since frameworks replace globals such as Response.

/** It asks first, since a Proxy may throw on a key that it doesn't know. */
export const tagOf = (value: object): unknown =>
  Symbol.toStringTag in value ? value[Symbol.toStringTag] : undefined;

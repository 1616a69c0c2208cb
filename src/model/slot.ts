// Keeps a feature's state for as long as the identity that it describes.

/** State that survives `--hot`, which loads modules again, and that two copies of the library share. */
export function slot<T extends object>(name: string, create: () => T): () => T {
  let state: T | undefined;
  const find = (): T => {
    const global = globalThis as Record<symbol, T | undefined>;
    const key = Symbol.for(`bun-privileges.${name}`);
    global[key] ??= create();
    return global[key];
  };
  return () => {
    state ??= find();
    return state;
  };
}

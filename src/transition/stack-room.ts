// Makes sure of room on the stack before a change. An overflow halfway would also stop the rollback, or the restore.

// A call puts its arguments on the stack, so one with this many shows that there is room for as many words.
const TO_CHANGE: readonly undefined[] = Array(4096);
// This is less, so that a scope that could begin can end at the same depth.
const TO_RESTORE: readonly undefined[] = Array(2048);

/** Throws the engine's own RangeError, unless there is room to make a change and to undo it. */
export function checkRoomToChange(): void {
  Reflect.apply(Object, undefined, TO_CHANGE);
}

/** The same for the end of a scope, which its holder may ask for at any depth. */
export function checkRoomToRestore(): void {
  Reflect.apply(Object, undefined, TO_RESTORE);
}

// Gives the errors of a transition their final form: what was tried in front, and the state now.

import { Credentials } from "../accounts/credentials.js";
import { CredentialError } from "../model/errors.js";

function credentialsNow(): { credentials?: Credentials } {
  try {
    return { credentials: Credentials.current() };
  } catch {
    // The first error says more than this one would.
    return {};
  }
}

function failure(action: string, error: unknown, isUnchanged: boolean): CredentialError {
  const known =
    error instanceof CredentialError
      ? error
      : new CredentialError("ERR_VERIFICATION_FAILED", `${error}`, { cause: error });
  const { rolledBack = isUnchanged } = error as CredentialError;
  const { name: _, code, message, ...details } = known;
  const warning = rolledBack ? "" : " The change could not be undone.";
  return new CredentialError(code, `Cannot ${action}: ${message}${warning}`, {
    ...details,
    ...credentialsNow(),
    rolledBack,
  });
}

/** `isUnchanged` is the `rolledBack` of an error that brings none of its own. */
export function attempt<T>(action: string, step: () => T, isUnchanged = true): T {
  try {
    return step();
  } catch (error) {
    throw failure(action, error, isUnchanged);
  }
}

export function conflict(action: string, reason: string): CredentialError {
  return failure(action, new CredentialError("ERR_SCOPE_CONFLICT", reason), true);
}

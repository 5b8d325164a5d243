import type { Field } from "../../../net/routing/fields.ts";
import { MASK } from "./format.ts";

/** Says whether the header with this lower-case name is masked. */
export type IsSecret = (name: string) => boolean;

const CREDENTIAL =
  /authorization|cookie|token|secret|passw(?:or)?d|passphrase|bearer|credential|signature|jwt|session|assertion|csrf|xsrf|oidc|(?:api|app|application|auth|access|admin|master|client|license|private|subscription|functions)[-_]?key|(?:^|[-_])auth(?:entication)?(?:$|[-_])/;
/** These only look the part. */
const HARMLESS = /^(?:access-control-|x-playpen-session$)/;

export function secrets(keepCredentials: boolean, named: readonly string[]): IsSecret {
  const also = new Set(named.map((name) => name.toLowerCase()));
  return (name) => also.has(name) || (!keepCredentials && CREDENTIAL.test(name) && !HARMLESS.test(name));
}

/** Adds the names that it masks to `masked`. */
export function mask(fields: Field[], isSecret: IsSecret, masked: Set<string>): Field[] {
  return fields.map(([name, value]) => {
    if (!isSecret(name.toLowerCase())) return [name, value];
    masked.add(name.toLowerCase());
    return [name, MASK];
  });
}

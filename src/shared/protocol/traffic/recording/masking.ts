import type { HeaderPair } from "../../../net/http/headers.ts";
import { MASK } from "./format.ts";

/** Says whether the header with this lower-case name is masked. */
export type ShouldMask = (name: string) => boolean;

const CREDENTIAL =
  /authorization|cookie|token|secret|passw(?:or)?d|passphrase|bearer|credential|signature|jwt|session|assertion|csrf|xsrf|oidc|(?:api|app|application|auth|access|admin|master|client|license|private|subscription|functions)[-_]?key|(?:^|[-_])auth(?:entication)?(?:$|[-_])/;
/** These only look the part. */
const HARMLESS = /^(?:access-control-|x-playpen-session$)/;

export function maskingRule(keepCredentials: boolean, named: readonly string[]): ShouldMask {
  const also = new Set(named.map((name) => name.toLowerCase()));
  return (name) => also.has(name) || (!keepCredentials && CREDENTIAL.test(name) && !HARMLESS.test(name));
}

/** Adds the names that it masks to `masked`. */
export function maskHeaders(fields: HeaderPair[], isSecret: ShouldMask, masked: Set<string>): HeaderPair[] {
  return fields.map(([name, value]) => {
    if (!isSecret(name.toLowerCase())) return [name, value];
    masked.add(name.toLowerCase());
    return [name, MASK];
  });
}

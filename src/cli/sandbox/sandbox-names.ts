import * as v from "valibot";
import { DnsLabel } from "../../shared/protocol/sandbox/fields.ts";
import { usageError } from "../../shared/util/errors.ts";
import { quoted } from "../../shared/util/quoted.ts";
import type { GlobalOptions } from "../command.ts";

export interface SpecFileOptions extends GlobalOptions {
  filename: string;
  set?: string[];
}

export function parseName(name: string): string {
  if (v.is(DnsLabel, name)) return name;
  throw usageError(`${quoted(name)} is not a name.`, "One has up to 63 lower-case letters, digits and hyphens.");
}

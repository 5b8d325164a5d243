import type { LabelQuery } from "../../kube/cluster.ts";
import type { LabelSelector } from "../../kube/objects.ts";
import { usageError } from "../../util/errors.ts";
import { quoted } from "../../util/quoted.ts";

type Requirement = LabelSelector["matchExpressions"][number];

const KEY = String.raw`[a-z0-9][\w./-]*`;
const VALUE = String.raw`[\w.-]*`;
const PRESENCE = new RegExp(String.raw`^(!?)\s*(${KEY})$`, "i");
const EQUALITY = new RegExp(String.raw`^(${KEY})\s*(!=|==?)\s*(${VALUE})$`, "i");
const MEMBERSHIP = new RegExp(String.raw`^(${KEY})\s+(in|notin)\s*\(([\w.,\s-]*)\)$`, "i");
const COMMA_OUTSIDE_BRACKETS = /,(?![^(]*\))/;

/** Reads what kubectl's `-l` takes. */
export function parseSelector(text: string): LabelSelector {
  const matchExpressions = text.split(COMMA_OUTSIDE_BRACKETS).map((part) => {
    const requirement = parseRequirement(part.trim());
    if (requirement) return requirement;
    throw usageError(`${quoted(text)} is not a label selector.`, "Write it as app=web, or 'app in (a,b),tier!=db'.");
  });
  return { matchLabels: {}, matchExpressions };
}

function parseRequirement(text: string): Requirement | undefined {
  const [, not, present] = PRESENCE.exec(text) ?? [];
  if (present) return { key: present, operator: not ? "DoesNotExist" : "Exists", values: [] };
  const [, key, sign = "", list = ""] = EQUALITY.exec(text) ?? MEMBERSHIP.exec(text) ?? [];
  if (!key) return undefined;
  const values = list.split(",").map((value) => value.trim());
  return { key, operator: /^(!=|notin)$/i.test(sign) ? "NotIn" : "In", values };
}

/** A query for all that the selector matches. It may find more, since a query cannot say "not". */
export function labelQueryFor({ matchLabels, matchExpressions }: LabelSelector): LabelQuery {
  const required = matchExpressions.flatMap(({ key, operator, values }): [string, string[] | true][] => {
    if (operator === "In") return [[key, values]];
    return operator === "Exists" ? [[key, true]] : [];
  });
  return { ...Object.fromEntries(required), ...matchLabels };
}

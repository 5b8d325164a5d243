// This folder defines and validates the extension's settings: a team's set-ups, and the links on pull requests that get
// a button. It is used both by the CLI and in the browser. This file is the schema.
//
// Each error message, including those that the `…Problem` functions return, is written to follow the name of its field.
// A schema's output must be valid input for it, because parsed settings are stored and parsed again.

import * as v from "valibot";
import { RoutingKey } from "../../shared/net/routing/rule.ts";
import { hostProblem, linkProblem, placeholdersIn, withSampleValues } from "./placeholders.ts";
import { fromProblem, groupProblem, normaliseAddress, normaliseFrom, type Redirect, toProblem } from "./redirect.ts";
import { parseSite, splitAddress } from "./site.ts";

export const SETTINGS_VERSION = 1;
export const MAX_SETUPS = 100;
export const MAX_REDIRECTS = 20;

/**
 * A validation step that fails with the message that `problemOf` returns, if any. It runs only if the earlier steps
 * passed.
 */
function rejectIf<T>(problemOf: (value: T) => string | undefined): v.RawCheckAction<T> {
  return v.rawCheck(({ dataset, addIssue }) => {
    const message = dataset.typed && !dataset.issues ? problemOf(dataset.value) : undefined;
    if (message) addIssue({ message });
  });
}

function listOf<T>(item: v.GenericSchema<unknown, T>, min: 0 | 1, max: number): v.GenericSchema<unknown, T[]> {
  return v.pipe(
    v.array(item),
    v.minLength(min, "cannot be empty"),
    v.maxLength(max, `can have at most ${max} entries`),
  );
}

const Text = v.pipe(
  v.string(),
  v.trim(),
  v.nonEmpty("cannot be empty"),
  v.maxLength(500, "can have at most 500 characters"),
  v.check((text) => !text.includes("\uFFFD"), "has a letter that is not in UTF-8; save the file as UTF-8"),
  v.check((text) => !/[\p{Cc}\p{Bidi_Control}]/u.test(text), "cannot hold control characters"),
);
const Name = v.pipe(Text, v.maxLength(60, "can have at most 60 characters"));

const SiteText = v.pipe(
  Text,
  v.check(
    (text) => parseSite(text) !== undefined,
    "must be a site without a path, such as https://staging.example.com or https://*.example.com",
  ),
  v.transform((text) => normaliseAddress(text).replace(/\/$/, "")),
);

function keyProblem(key: string): string | undefined {
  return v.is(RoutingKey, key) ? undefined : "must be 1 to 63 letters, digits, dots, underscores and hyphens";
}

function redirectsTo(to: v.GenericSchema<string>): v.GenericSchema<unknown, Redirect[]> {
  const from = v.pipe(Text, v.transform(normaliseFrom), rejectIf(fromProblem));
  return listOf(v.pipe(v.strictObject({ from, to }), rejectIf(groupProblem)), 0, MAX_REDIRECTS);
}

const setupFields = {
  name: Name,
  sites: listOf(SiteText, 1, 20),
  key: v.optional(v.pipe(Text, rejectIf(keyProblem))),
  redirects: v.optional(redirectsTo(v.pipe(Text, v.transform(normaliseAddress), rejectIf(toProblem))), []),
  removeCsp: v.optional(v.boolean(), false),
};

const SetupFields = v.strictObject(setupFields);
export type Setup = v.InferOutput<typeof SetupFields>;

function noEffectProblem({ key, redirects }: Setup): string | undefined {
  return key || redirects.length > 0 ? undefined : "needs a key or a redirect";
}

export const Setup = v.pipe(SetupFields, rejectIf(noEffectProblem));

const BuildFields = v.strictObject({
  ...setupFields,
  link: v.pipe(Text, v.transform(normaliseAddress), rejectIf(linkProblem)),
  key: v.optional(
    v.pipe(
      Text,
      rejectIf((key) => keyProblem(withSampleValues(key))),
    ),
  ),
  redirects: v.optional(
    redirectsTo(
      v.pipe(
        Text,
        rejectIf((to) => toProblem(withSampleValues(to)) ?? hostProblem(to)),
      ),
    ),
    [],
  ),
});
/** A template for a set-up. Its placeholders are filled in from a link on a pull request. */
type Build = v.InferOutput<typeof BuildFields>;

function buildProblem(build: Build): string | undefined {
  const used = [build.name, build.key ?? "", ...build.redirects.map(({ to }) => to)].flatMap(placeholdersIn);
  const unknown = used.find((name) => !placeholdersIn(build.link).includes(name));
  return unknown ? `uses {${unknown}}, which its link does not have` : noEffectProblem(build);
}

function pageProblem(page: string): string | undefined {
  const { origin, path } = splitAddress(page);
  const isValid = parseSite(origin) && /^\/[!-~]*$/.test(path) && !path.includes("**");
  return isValid ? undefined : "must be an address with * for any one name, such as https://github.com/acme/*/pull/*";
}

function duplicateNameProblem(setups: Setup[]): string | undefined {
  const twice = setups.find(({ name }, index) => setups.findIndex((other) => other.name === name) < index);
  return twice && `has two entries named "${twice.name}"`;
}

const REVISION = "must be a whole number from 1 to 65535";

export const Settings = v.strictObject({
  version: v.literal(SETTINGS_VERSION, `must be the number ${SETTINGS_VERSION}`),
  team: v.optional(Name),
  revision: v.optional(v.pipe(v.number(), v.integer(REVISION), v.minValue(1, REVISION), v.maxValue(65535, REVISION))),
  setups: v.optional(v.pipe(listOf(Setup, 0, MAX_SETUPS), rejectIf(duplicateNameProblem)), []),
  pullRequests: v.optional(
    v.strictObject({
      pages: listOf(v.pipe(Text, v.transform(normaliseAddress), rejectIf(pageProblem)), 1, 20),
      builds: listOf(v.pipe(BuildFields, rejectIf(buildProblem)), 1, 20),
    }),
  ),
});
export type Settings = v.InferOutput<typeof Settings>;

export const NO_SETTINGS: Settings = { version: SETTINGS_VERSION, setups: [] };

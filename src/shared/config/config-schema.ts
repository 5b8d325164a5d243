import * as v from "valibot";
import { CONNECTION_TYPES } from "../protocol/profile.ts";

export const CONFIG_VERSION = 1;

const MAX_NAMESPACES = 100;
const MAX_FORWARDS = 50;

const Text = v.pipe(v.string(), v.trim(), v.nonEmpty("must not be empty"), v.regex(/^\P{Cc}*$/u, "must be one line"));

const Namespace = v.pipe(
  Text,
  v.regex(
    /^[a-z0-9]([-a-z0-9]{0,61}[a-z0-9])?$/,
    "must be a namespace: up to 63 lower-case letters, digits and hyphens",
  ),
);

export function isNamespace(text: string): boolean {
  return text === text.trim() && v.is(Namespace, text);
}

const Url = v.pipe(
  Text,
  v.check(
    (url) => /^(wss?|https?):\/\//i.test(url) && URL.canParse(url),
    "must be a URL such as wss://tunnel.example.com",
  ),
);

const HostAndPort = v.pipe(
  Text,
  v.transform((address) => address.replace(/^socks5h?:\/\//i, "")),
  v.check((address) => {
    const port = Number(/^(?:.+@)?(?:[\w.-]+|\[[\da-f:.]+\]):(\d+)$/i.exec(address)?.[1]);
    return port >= 1 && port <= 65535;
  }, "must be host:port, with a port from 1 to 65535"),
);

const Variable = v.pipe(Text, v.regex(/^[A-Za-z_]\w*$/, "must be a variable's name, without a $"));

const Port = v.pipe(
  v.number(),
  v.check((port) => Number.isInteger(port) && port >= 1 && port <= 65535, "must be a port from 1 to 65535"),
);

/** Accepts a list, or a single item in place of a list of one. */
function oneOrMore(item: v.GenericSchema<string, string>): v.GenericSchema<string | string[], string[]> {
  const one = v.pipe(
    item,
    v.transform((text) => [text]),
  );
  const more = v.pipe(v.array(item), v.nonEmpty("must not be empty"));
  return v.lazy((input) => (Array.isArray(input) ? more : one));
}

const PortPair = v.pipe(Text, v.regex(/^(?:\d*:)?[a-z0-9-]+$/i, "must be a port such as 80, 8080:80 or 8080:http"));

const ForwardMapping = v.pipe(
  v.strictObject({
    target: v.optional(Text),
    selector: v.optional(Text),
    ports: oneOrMore(PortPair),
    namespace: v.optional(Namespace),
    address: v.optional(oneOrMore(Text)),
    podRunningTimeout: v.optional(Text),
  }),
  v.check(
    ({ target, selector }) => (target === undefined) !== (selector === undefined),
    'needs either "target" or "selector"',
  ),
);

const ForwardLine = v.pipe(
  Text,
  v.regex(/^[^\s-]\S*(?: +(?:\d*:)?\w[\w-]*)+$/, 'must be a target and its ports, such as "svc/web 8080:80"'),
  v.transform((line) => ({ target: line.split(" ")[0], ports: line.split(/ +/).slice(1) })),
);

const Forwards = v.pipe(
  v.array(v.lazy((input) => (typeof input === "string" ? ForwardLine : ForwardMapping))),
  v.maxLength(MAX_FORWARDS, `may list at most ${MAX_FORWARDS}`),
);

const settings = {
  type: v.optional(v.picklist(CONNECTION_TYPES), "PortForward"),
  kubeconfig: v.optional(Text),
  /** Signadot spells `kubeconfig` this way. */
  kubeConfig: v.optional(Text),
  kubeContext: v.optional(Text),
  namespace: v.optional(Namespace),
  namespaces: v.optional(v.pipe(v.array(Namespace), v.maxLength(MAX_NAMESPACES, `may list at most ${MAX_NAMESPACES}`))),
  agent: v.optional(v.strictObject({ namespace: v.optional(Namespace), image: v.optional(Text) }), () => ({})),
  url: v.optional(Url),
  cluster: v.optional(Text),
  token: v.optional(Text),
  tokenEnv: v.optional(Variable),
  tokenFile: v.optional(Text),
  caFile: v.optional(Text),
  allowPlaintext: v.optional(v.boolean()),
  proxyAddress: v.optional(HostAndPort),
  forwards: v.optional(Forwards),
  socksPort: v.optional(Port),
  injectKey: v.optional(v.boolean()),
  proxyPasswordEnv: v.optional(Variable),
};

const ProfileSettings = v.strictObject(settings);
export type ProfileSettings = v.InferOutput<typeof ProfileSettings>;

/** A key of Signadot's config file that is accepted and has no effect. */
const Unused = v.optional(v.unknown());

const SignadotConnection = v.strictObject({ ...settings, cluster: Text, inbound: Unused, outbound: Unused });

/** The version is checked before the rest, so that a newer file is reported as newer and not as having unknown keys. */
export const Versioned = v.object({ version: v.optional(v.number(), CONFIG_VERSION) });

export const Config = v.strictObject({
  ...Versioned.entries,
  defaultProfile: v.optional(Text),
  profiles: v.optional(v.record(Text, ProfileSettings), () => ({})),
  local: v.optional(v.strictObject({ connections: v.optional(v.array(SignadotConnection)), virtualIPNet: Unused })),
  org: Unused,
  api_key: Unused,
  api_url: Unused,
});

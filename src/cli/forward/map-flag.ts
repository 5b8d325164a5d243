// Parses the --map flag of `proxy`. It is apart from the mapping's schema, which plain `status` has to load.
import { isIP, isIPv6 } from "node:net";
import { type ProxyMapping, SCHEMES } from "../../shared/protocol/daemon/mapping.ts";
import { usageError } from "../../shared/util/errors.ts";
import { suggest } from "../../shared/util/suggest.ts";
import { quoted } from "../../shared/util/text.ts";

const HOST = String.raw`(?:\[([^\]]+)\]|([\w.-]{1,253}))`;
const FORM = new RegExp(String.raw`^([a-z0-9]+)://${HOST}(?::(\d+))?/?@(?:${HOST}?:)?(\d+)$`, "i");
const HINT = "Write it as SCHEME://HOST:PORT@LOCAL, such as http://web.shop:80@localhost:8080.";

export function parseMapping(text: string): ProxyMapping {
  const invalid = (why: string, hint = HINT): Error => usageError(`--map ${quoted(text)} ${why}.`, hint);
  const [, typed, ipv6, name, port, localIpv6, localName, localPort] = FORM.exec(text.toLowerCase()) ?? [];
  if (!typed || [ipv6, localIpv6].some((address) => address && !isIPv6(address))) throw invalid("cannot be read");
  if (typed === "https" || typed === "grpcs") {
    throw invalid("is TLS, to which no key can be added", "Use tcp://, which passes its bytes on as they are.");
  }
  const scheme = SCHEMES.find((known) => known === typed);
  if (!scheme) throw invalid("has an unknown scheme", suggest(typed, SCHEMES));
  if (!port && scheme !== "http") throw invalid("lacks the port in the cluster");
  const local = { host: localIpv6 ?? localName ?? "localhost", port: Number(localPort) };
  const mapping = { scheme, host: ipv6 ?? name ?? "", port: Number(port ?? 80), local };
  if (mapping.port < 1 || Math.max(mapping.port, local.port) > 65535) throw invalid("has a port outside 1 to 65535");
  if (local.host !== "localhost" && !isIP(local.host)) throw invalid("must listen on an IP address, or localhost");
  return mapping;
}

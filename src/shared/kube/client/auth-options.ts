import type { OutgoingHttpHeaders } from "node:http";
import type { RequestOptions } from "node:https";
import { isIP } from "node:net";
import { checkServerIdentity, createSecureContext, type SecureContext } from "node:tls";
import { unbracketedHost } from "../../net/host-and-port.ts";
import { VERSION } from "../../util/package.ts";
import type { Impersonation, KubeCredential, KubeTarget } from "../config/target.ts";

export type AuthOptions = Pick<
  RequestOptions,
  "ca" | "cert" | "key" | "servername" | "rejectUnauthorized" | "checkServerIdentity"
> & { headers: OutgoingHttpHeaders; secureContext: SecureContext | undefined };

/** TLS contexts are cached, because parsing the certificates and the key costs as much as the handshake. */
const contexts = new WeakMap<KubeCredential, { ca: string | undefined; context: SecureContext }>();

/** Returns the options with which a request or WebSocket verifies the server and authenticates the user. */
export function authOptions(target: KubeTarget, ca: string | undefined, credential: KubeCredential): AuthOptions {
  const name = target.serverName ?? unbracketedHost(new URL(target.server));
  const authorization = authorizationOf(target, credential);
  return {
    ca,
    cert: credential.cert,
    key: credential.key,
    secureContext: target.server.startsWith("https:") ? contextFor(credential, ca) : undefined,
    rejectUnauthorized: !target.insecure,
    // SNI cannot hold an IP address. Without SNI, Node would check the certificate against the proxy's name.
    servername: isIP(name) ? "" : name,
    checkServerIdentity: (_, certificate) => checkServerIdentity(name, certificate),
    headers: {
      "user-agent": `devtunnel/${VERSION}`,
      ...(authorization && { authorization }),
      ...(target.impersonate && impersonationHeaders(target.impersonate)),
    },
  };
}

function contextFor(credential: KubeCredential, ca: string | undefined): SecureContext {
  const known = contexts.get(credential);
  if (known && known.ca === ca) return known.context;
  const context = createSecureContext({ ca, cert: credential.cert, key: credential.key });
  contexts.set(credential, { ca, context });
  return context;
}

function authorizationOf({ user }: KubeTarget, { token }: KubeCredential): string | undefined {
  if (token) return `Bearer ${token}`;
  return user?.basic && `Basic ${Buffer.from(`${user.basic.username}:${user.basic.password}`).toString("base64")}`;
}

function impersonationHeaders({ user, uid, groups, extra }: Impersonation): OutgoingHttpHeaders {
  const headers: OutgoingHttpHeaders = {
    "impersonate-user": asHeader(user),
    "impersonate-group": groups.map(asHeader),
  };
  if (uid) headers["impersonate-uid"] = asHeader(uid);
  for (const [key, values] of Object.entries(extra)) {
    headers[`impersonate-extra-${encodeURIComponent(key)}`] = values.map(asHeader);
  }
  return headers;
}

/** Node writes headers as Latin-1, and the server reads them as UTF-8. */
function asHeader(text: string): string {
  return Buffer.from(text).toString("latin1");
}

import type { ServicePort } from "../../kube/objects.ts";
import { UserError } from "../../util/errors.ts";
import { nearest } from "../../util/suggest.ts";

const HTTP_NAME = /^(kubernetes\.io\/)?(http2?|h2c?|grpc|grpc-web|web|ws|api|rest)($|-)/;
const OTHER_NAME =
  /^(kubernetes\.io\/)?(https|tls|wss|grpcs|postgres(ql)?|mysql|mongo(db)?|redis|kafka|amqp|nats|mqtt|memcached|smtp|ssh)($|-)/;
const OTHER_NUMBERS = new Set([22, 25, 443, 1433, 1883, 3306, 4222, 5432, 5672, 6379, 8443, 9092, 11211, 27017]);

/**
 * Guesses a port's protocol from its appProtocol, name or number. The router detects the real one on each connection.
 */
export function declaredProtocol({ appProtocol, name, port }: ServicePort): "http" | "other" | "unknown" {
  for (const word of [appProtocol, name]) {
    if (word && HTTP_NAME.test(word.toLowerCase())) return "http";
    if (word && OTHER_NAME.test(word.toLowerCase())) return "other";
  }
  return OTHER_NUMBERS.has(port) ? "other" : "unknown";
}

/** Finds the port that the user named by number or name, or else the only one that they can have meant. */
export function chooseServicePort(
  service: { metadata: { name: string }; spec: { ports: ServicePort[] } },
  typed: string | undefined,
): ServicePort {
  const { name } = service.metadata;
  const tcp = service.spec.ports.filter(({ protocol }) => protocol === "TCP");
  const choices = tcp.map((each) => (each.name ? `${each.port} (${each.name})` : each.port)).join(", ");
  if (tcp.length === 0) throw new UserError(`The Service ${name} has no TCP port, and only those can be intercepted.`);

  if (typed === undefined) {
    const maybeHttp = tcp.filter((port) => declaredProtocol(port) !== "other");
    const http = tcp.filter((port) => declaredProtocol(port) === "http");
    const only = [tcp, maybeHttp, http].find(({ length }) => length === 1)?.[0];
    if (only) return only;
    throw new UserError(`The Service ${name} has several ports: ${choices}.`, { hint: "Choose one with --port." });
  }

  const isTyped = (each: ServicePort): boolean => each.name === typed || String(each.port) === typed;
  const port = tcp.find(isTyped);
  if (port) return port;
  const other = service.spec.ports.find(isTyped);
  if (other) throw new UserError(`Port ${typed} of ${name} is ${other.protocol}, and only TCP can be intercepted.`);
  const names = tcp.flatMap((each) => [each.name ?? [], String(each.port)].flat());
  const guess = tcp.find(({ targetPort }) => String(targetPort) === typed)?.port ?? nearest(typed, names);
  throw new UserError(`The Service ${name} has no port "${typed}". It has ${choices}.`, {
    hint: guess === undefined ? undefined : `Did you mean --port ${guess}?`,
  });
}

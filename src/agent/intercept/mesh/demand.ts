import { createHash } from "node:crypto";
import type { Service } from "../../../shared/kube/objects.ts";
import { meshConditionsOf } from "../../../shared/resources/intercept/mesh/conditions.ts";
import type { MeshRouting } from "../../../shared/resources/intercept/mesh/mesh-kind.ts";
import { declaredProtocol } from "../../../shared/resources/intercept/service-ports.ts";
import { UserError } from "../../../shared/util/errors.ts";
import { isSamePort } from "../routes.ts";
import type { DiversionContext } from "../strategies/strategy.ts";
import { probeCondition } from "../strategies/mesh-probe.ts";

/** What the routes ask of a mesh. Those of a laptop that is away count too, so that a reconnect rewrites nothing. */
export function desiredRouting(
  { agent: setting, routes, name }: DiversionContext,
  service: Service,
): MeshRouting & { edition: string } {
  const ports = service.spec.ports.flatMap((each) => {
    const { port, protocol } = each;
    const held = routes.list().filter(({ spec }) => protocol === "TCP" && isSamePort(spec, { ...name, port }));
    const tapped = protocol === "TCP" ? routes.taps.meshRulesFor({ ...name, port }, routes.list()) : [];
    if (held.length + tapped.length === 0) return [];
    if (declaredProtocol(each) === "other") {
      throw new UserError(
        `Port ${port} of ${name.service} does not look like plain HTTP, so a mesh cannot match on it.`,
        { hint: "Give it the appProtocol http if it is, or divert by --via selector." },
      );
    }
    return { port, conditions: meshConditionsOf([...held, ...tapped]) };
  });
  const edition = createHash("sha256").update(JSON.stringify(ports)).digest("hex").slice(0, 8);
  const { pod, clusterDomain } = setting;
  return { service, agent: pod.namespace, clusterDomain, ports, probe: probeCondition(edition), edition };
}

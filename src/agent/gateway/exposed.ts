import { type Gateway, type GatewayOptions, startGateway, type WebSocketRoute } from "../../shared/gateway/gateway.ts";
import type { Keyring } from "../../shared/gateway/tokens/keyring.ts";
import { HttpRefusal } from "../../shared/gateway/tokens/principal.ts";
import { isDevtunnelToken } from "../../shared/gateway/tokens/token.ts";
import { authorizeTunnelRequest, requireDeveloperRole } from "../../shared/gateway/tunnel-request.ts";
import { type AgentInfo, GATEWAY_PATHS } from "../../shared/protocol/gateway/api.ts";
import { describeScope, intersectScopes, scopeIncludes } from "../../shared/protocol/gateway/grant.ts";
import type { Agent } from "../agent.ts";
import type { BearerReview } from "./bearer-review.ts";

interface ExposeOptions extends Omit<GatewayOptions, "admit" | "directory" | "doors"> {
  agent: Pick<Agent, "accept">;
  card: AgentInfo;
  keyring: Keyring;
  review: Pick<BearerReview, "admit">;
}

/** Lets laptops dial the agent itself, with one of its own tokens or with their own for the cluster. */
export function exposeAgent({ agent, card, keyring, review, ...options }: ExposeOptions): Promise<Gateway> {
  const forLaptops: WebSocketRoute = (pass, query) => {
    const { namespace } = authorizeTunnelRequest(pass, query);
    if (!scopeIncludes(card.serves, namespace)) {
      const hint = `It serves ${describeScope(intersectScopes(card.serves, pass.namespaces), "namespace")}.`;
      throw new HttpRefusal(404, `The agent does not serve the namespace ${namespace}.`, hint);
    }
    const grant = { owner: pass.owner, namespaces: pass.namespaces };
    return { what: "a tunnel", enter: (carrier) => agent.accept(carrier, grant) };
  };

  return startGateway({
    ...options,
    admit: (token, address) => (isDevtunnelToken(token) ? keyring.admit(token) : review.admit(token, address)),
    directory(pass) {
      requireDeveloperRole(pass);
      const serves = intersectScopes(card.serves, pass.namespaces);
      const agents = serves.length > 0 ? [{ ...card, serves, answers: true }] : [];
      return { namespaces: pass.namespaces, clusters: [{ agents }] };
    },
    doors: { [GATEWAY_PATHS.tunnel]: forLaptops },
  });
}

import { type Door, type Gate, type GateOptions, openGateServer } from "../../shared/gateway/gate.ts";
import type { Keyring } from "../../shared/gateway/tokens/keyring.ts";
import { Refusal } from "../../shared/gateway/tokens/pass.ts";
import { isOurs } from "../../shared/gateway/tokens/token.ts";
import { demandDeveloper, tunnelRequest } from "../../shared/gateway/tunnel-request.ts";
import { type AgentCard, GATE_PATHS } from "../../shared/protocol/gateway/gate-protocol.ts";
import { covers, describeScope, overlap } from "../../shared/protocol/gateway/grant.ts";
import type { Agent } from "../agent.ts";
import type { BearerReview } from "./bearer-review.ts";

interface ExposeOptions extends Omit<GateOptions, "admit" | "directory" | "doors"> {
  agent: Pick<Agent, "accept">;
  card: AgentCard;
  keyring: Keyring;
  review: Pick<BearerReview, "admit">;
}

/** Lets laptops dial the agent itself, with one of its own tokens or with their own for the cluster. */
export function exposeAgent({ agent, card, keyring, review, ...options }: ExposeOptions): Promise<Gate> {
  const forLaptops: Door = (pass, query) => {
    const { namespace } = tunnelRequest(pass, query);
    if (!covers(card.serves, namespace)) {
      const hint = `It serves ${describeScope(overlap(card.serves, pass.namespaces), "namespace")}.`;
      throw new Refusal(404, `The agent does not serve the namespace ${namespace}.`, hint);
    }
    const grant = { owner: pass.owner, namespaces: pass.namespaces };
    return { what: "a tunnel", enter: (carrier) => agent.accept(carrier, grant) };
  };

  return openGateServer({
    ...options,
    admit: (token, address) => (isOurs(token) ? keyring.admit(token) : review.admit(token, address)),
    directory(pass) {
      demandDeveloper(pass);
      const serves = overlap(card.serves, pass.namespaces);
      const agents = serves.length > 0 ? [{ ...card, serves, answers: true }] : [];
      return { namespaces: pass.namespaces, clusters: [{ agents }] };
    },
    doors: { [GATE_PATHS.tunnel]: forLaptops },
  });
}

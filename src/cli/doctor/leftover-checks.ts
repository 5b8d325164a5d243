import { hasStatus } from "../../shared/kube/cluster.ts";
import { findAbandonedServices, portForwardDialer, qualifiedName } from "./abandoned-services.ts";
import { findDaemonLeftovers } from "./daemon-leftovers.ts";
import { type Check, failed, findingsOrOk, skipped, warning } from "./doctor.ts";

export const localLeftovers: Check = {
  name: "local-leftovers",
  async run({ inputs }) {
    const [asRoot, asUser] = await Promise.all([inputs.hostLeftovers(), findDaemonLeftovers(inputs)]);
    const hint = "Run `devtunnel cleanup`.";
    return findingsOrOk(
      [
        ...(asRoot.length > 0 ? [failed(`A killed root helper left ${asRoot.join("; ")}.`, hint)] : []),
        ...(asUser.length > 0 ? [warning(`A killed daemon left ${asUser.join("; ")}.`, hint)] : []),
      ],
      "Nothing was left on this machine.",
    );
  },
};

export const clusterLeftovers: Check = {
  name: "cluster-leftovers",
  needs: () => ["credentials"],
  async run({ kube, namespace }) {
    try {
      const { abandoned, failures } = await findAbandonedServices(portForwardDialer(kube.client), [namespace]);
      const hint = `Run \`devtunnel cleanup --namespace ${namespace}\`.`;
      return findingsOrOk(
        [
          ...abandoned.map((each) => failed(`${qualifiedName(each)} was left diverted. ${each.reason}`, hint)),
          ...failures.map((each) => warning(each.message, each.hint)),
        ],
        `No Service in "${namespace}" was left diverted.`,
      );
    } catch (error) {
      if (!hasStatus(error, 403)) throw error;
      return [skipped(`You may not list the Services in "${namespace}".`)];
    }
  },
};

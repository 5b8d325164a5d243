import { resolve } from "node:path";

/** Whether the cluster is the lab, with its laptops. */
export const onLab = process.env.DEVTUNNEL_TEST_LAB === "1";

/** The cluster under test. There is no default, because these tests divert Services and delete namespaces. */
export function clusterSettings() {
  const { DEVTUNNEL_TEST_KUBECONFIG: kubeconfig, DEVTUNNEL_TEST_CONTEXT: context } = process.env;
  if (!kubeconfig) {
    throw new Error(
      "Set DEVTUNNEL_TEST_KUBECONFIG to the kubeconfig of a cluster that you can spare, or use the lab:\n" +
        "  scripts/lab/lab up && test/cluster/on-lab npm run test:cluster",
    );
  }
  return { kubeconfig: resolve(kubeconfig), context: context || undefined };
}

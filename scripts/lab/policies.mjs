// A stand-in for a network plugin. It runs on a node, and keeps an nftables table in step with the NetworkPolicies of
// the namespaces that `lab enforce` has listed.
import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { readFileSync, writeFileSync } from "node:fs";
import { get } from "node:https";
import { json } from "node:stream/consumers";
import { setTimeout as delay } from "node:timers/promises";

const [run, node] = process.argv.slice(2);
const read = (name) => readFileSync(`${run}/${name}`, "utf8");
const credentials = { ca: read("ca.crt"), cert: read("admin.crt"), key: read("admin.key") };

/** The lab's DNS server runs on the node. Policies select it as the pod that it is in other clusters. */
const DNS = {
  metadata: { namespace: "kube-system", labels: { "k8s-app": "kube-dns" } },
  spec: { containers: [] },
  status: { podIP: "10.244.0.1" },
};

const DIRECTIONS = [
  { type: "Ingress", rules: "ingress", peers: "from", own: "daddr", other: "saddr" },
  { type: "Egress", rules: "egress", peers: "to", own: "saddr", other: "daddr" },
];

async function list(path) {
  const request = get(`https://192.168.77.1:6443${path}`, { ...credentials, signal: AbortSignal.timeout(5000) });
  const [response] = await once(request, "response");
  if (response.statusCode !== 200) throw new Error(`${path}: ${(await json(response)).message}`);
  return (await json(response)).items;
}

async function readCluster() {
  const enforced = read("enforced").split("\n");
  const [namespaces, pods, policies] = await Promise.all(
    ["/api/v1/namespaces", "/api/v1/pods", "/apis/networking.k8s.io/v1/networkpolicies"].map(list),
  );
  const hasOwnAddress = ({ spec, status }) =>
    status.podIP && !spec.hostNetwork && !["Succeeded", "Failed"].includes(status.phase);
  return {
    namespaces,
    pods: [...pods.filter(hasOwnAddress), DNS],
    policies: policies.filter(({ metadata }) => enforced.includes(metadata.namespace)),
  };
}

function selects({ matchLabels = {}, matchExpressions = [] }, { metadata: { labels = {} } }) {
  const holds = ({ key, operator, values = [] }) => {
    const isIn = values.includes(labels[key]);
    return { In: isIn, NotIn: !isIn, Exists: key in labels, DoesNotExist: !(key in labels) }[operator];
  };
  return Object.entries(matchLabels).every(([key, value]) => labels[key] === value) && matchExpressions.every(holds);
}

/** The pods that the selectors of a peer, or of a policy's spec, choose. `home` is the policy's namespace. */
function podsOf(cluster, home, { podSelector = {}, namespaceSelector }) {
  const namespaces = namespaceSelector
    ? cluster.namespaces.filter((each) => selects(namespaceSelector, each)).map(({ metadata }) => metadata.name)
    : [home];
  return cluster.pods.filter((pod) => namespaces.includes(pod.metadata.namespace) && selects(podSelector, pod));
}

/** Each function that is named for matches returns alternatives. The empty match accepts everything. */
function addressMatches(field, pods) {
  return pods.map(({ status }) => `ip ${field} ${status.podIP}`);
}

function peerMatches(cluster, home, field, peer) {
  if (!peer.ipBlock) return addressMatches(field, podsOf(cluster, home, peer));
  const { cidr, except = [] } = peer.ipBlock;
  if (cidr.includes(":")) return [];
  return [[`ip ${field} ${cidr}`, ...except.map((range) => `ip ${field} != ${range}`)].join(" ")];
}

function portMatches(cluster, { protocol, port, endPort }) {
  const transport = protocol.toLowerCase();
  if (port === undefined) return [`meta l4proto ${transport}`];
  if (typeof port === "number") return [`${transport} dport ${port}${endPort > port ? `-${endPort}` : ""}`];
  // A port's name may stand for a different number in each pod.
  return cluster.pods.flatMap(({ spec, status }) =>
    spec.containers
      .flatMap(({ ports = [] }) => ports)
      .filter((each) => each.name === port && each.protocol === protocol)
      .map(({ containerPort }) => `ip daddr ${status.podIP} ${transport} dport ${containerPort}`),
  );
}

/** A chain that returns what some policy allows, and drops the rest for the pods that any policy selects. */
function chain(cluster, direction) {
  const orEverything = (items, matchesOf) => (items?.length > 0 ? items.flatMap(matchesOf) : [""]);
  const allowed = [];
  const isolated = [];
  for (const { metadata, spec } of cluster.policies) {
    if (!spec.policyTypes.includes(direction.type)) continue;
    const home = metadata.namespace;
    const selected = addressMatches(direction.own, podsOf(cluster, home, spec));
    isolated.push(...selected);
    for (const rule of spec[direction.rules] ?? []) {
      const peers = orEverything(rule[direction.peers], (peer) => peerMatches(cluster, home, direction.other, peer));
      const ports = orEverything(rule.ports, (port) => portMatches(cluster, port));
      allowed.push(
        ...selected.flatMap((pod) => peers.flatMap((peer) => ports.map((port) => `${pod} ${peer} ${port}`))),
      );
    }
  }
  const rules = [...allowed.map((match) => `${match} return`), ...isolated.map((match) => `${match} drop`)];
  return `chain check_${direction.rules} {\n${rules.join("\n")}\n}`;
}

/** Both hooks come after kube-proxy's address translation, so the rules see pods' addresses and not Services'. */
function ruleset(cluster) {
  return `add table ip policies
    delete table ip policies
    table ip policies {
      ${DIRECTIONS.map((direction) => chain(cluster, direction)).join("\n")}
      chain between_pods {
        type filter hook forward priority -10
        ct state established,related accept
        jump check_egress
        jump check_ingress
      }
      chain to_node {
        type filter hook input priority -10
        ct state established,related accept
        jump check_egress
      }
    }\n`;
}

let applied;
for (;;) {
  try {
    const wanted = ruleset(await readCluster());
    if (wanted !== applied) {
      writeFileSync(`${run}/${node}.nft`, wanted);
      execFileSync("nft", ["--file", `${run}/${node}.nft`]);
      writeFileSync(`${run}/${node}.enforcing`, "");
      applied = wanted;
    }
  } catch (error) {
    console.error(`The rules stay as they are: ${error.message}`);
  }
  await delay(1000);
}

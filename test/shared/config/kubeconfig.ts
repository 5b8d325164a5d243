export function kubeconfig({ name = "dev", cluster = {}, user = {}, context = {} } = {}) {
  return {
    "current-context": name,
    clusters: [{ name, cluster: { server: `https://${name}.test:6443`, ...cluster } }],
    users: [{ name, user }],
    contexts: [{ name, context: { cluster: name, user: name, ...context } }],
  };
}

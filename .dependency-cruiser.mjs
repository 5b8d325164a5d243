// The import rules of src/, which `npm run lint` checks. An import that no row allows is an error, so a new
// folder can neither import nor be imported until it is listed here. Imports of types count like any other.

/** The folders of src/shared. Each may import only those before it, and never a program. */
const SHARED = ["util", "net", "kube", "protocol", "config", "host", "gateway", "resources", "ipc", "tunnel"];

/** The programs. Each may import itself, all of src/shared, and the one entry file of each program listed for it. */
const PROGRAMS = {
  cli: ["daemon/serve", "forwarder/forward", "helper/index", "relay/relay", "extension/index", "demo/demo"],
  demo: ["agent/agent", "daemon/serve"],
  daemon: [],
  forwarder: [],
  helper: [],
  agent: [],
  router: [],
  relay: [],
  extension: [],
};

const sharedFolders = (folders) => `^src/shared/(${folders.join("|")})/`;

export default {
  allowedSeverity: "error",
  allowed: [
    { from: {}, to: { pathNot: "^(src|test|bench|scripts)/" } },
    ...SHARED.map((folder, index) => ({
      from: { path: sharedFolders([folder]) },
      to: { path: sharedFolders(SHARED.slice(0, index + 1)) },
    })),
    ...Object.entries(PROGRAMS).map(([program, entries]) => ({
      from: { path: `^src/${program}/` },
      to: { path: [`^src/${program}/`, sharedFolders(SHARED), ...entries.map((entry) => `^src/${entry}\\.ts$`)] },
    })),
  ],
  forbidden: [{ name: "no-import-cycles", severity: "error", from: {}, to: { circular: true } }],
  options: { tsPreCompilationDeps: true, doNotFollow: { path: "node_modules" } },
};

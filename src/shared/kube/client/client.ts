// This folder talks to the Kubernetes API server over HTTPS. ApiClient (api-client.ts) has the requests and watches,
// and is all that a pod needs. KubeClient adds what only a laptop needs.

import type { WebSocket } from "ws";
import type { KubeCredential, KubeTarget } from "../config/target.ts";
import { ApiClient, type ApiClientOptions } from "./api-client.ts";
import { type PluginTerminal, runCredentialPlugin } from "./exec-plugin.ts";
import type { CallOptions } from "./transport.ts";
import { openWebSocket } from "./upgrades.ts";

/** An API client that can run credential plugins, use proxies, and open WebSockets for port-forward and exec. */
export class KubeClient extends ApiClient {
  constructor(target: KubeTarget, options: ApiClientOptions & PluginTerminal = {}) {
    super(target, options, {
      runPlugin: (plugin, signal) => runCredentialPlugin(plugin, options, signal),
      createProxyAgent: async (...args) => {
        const { ProxyAgent } = await import("../../net/proxy-agent.ts");
        return new ProxyAgent(...args);
      },
    });
  }

  /** Resolves to an open WebSocket on its own connection. It is paused, so add your listeners and then `resume` it. */
  webSocket(path: string, protocol: string, call: CallOptions = {}): Promise<WebSocket> {
    return this.transport.upgrade(path, call, (upgrade) => openWebSocket(upgrade, protocol));
  }

  /**
   * Returns the credential plugin's result for another process to use, and runs the plugin if necessary. Returns
   * undefined if the user has no plugin.
   */
  async exportCredential(): Promise<KubeCredential | undefined> {
    return this.target.user?.exec && this.credentials.get();
  }
}

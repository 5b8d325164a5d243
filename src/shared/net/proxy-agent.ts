import type { AgentOptions, ClientRequest } from "node:http";
import type { Duplex } from "node:stream";
import { Agent, type AgentConnectOpts } from "agent-base";
import { HttpsProxyAgent } from "https-proxy-agent";
import { SocksProxyAgent } from "socks-proxy-agent";

/** Pools connections that go through an HTTP or SOCKS5 proxy. */
export class ProxyAgent extends Agent {
  readonly #proxy: URL;
  readonly #connectMs: number;

  constructor(proxy: string, connectMs: number, options: AgentOptions) {
    super(options);
    this.#proxy = new URL(proxy);
    this.#connectMs = connectMs;
  }

  connect(request: ClientRequest, options: AgentConnectOpts): Promise<Duplex> {
    return this.#proxy.protocol.startsWith("socks")
      ? this.#connectViaSocks(request, options)
      : this.#connectViaHttp(request, options);
  }

  async #connectViaSocks(request: ClientRequest, options: AgentConnectOpts): Promise<Duplex> {
    // "socks5h" has the proxy resolve the server's name, as kubectl does.
    return new SocksProxyAgent(this.#proxy.href.replace(/^socks5:/, "socks5h:")).connect(request, options);
  }

  async #connectViaHttp(request: ClientRequest, options: AgentConnectOpts): Promise<Duplex> {
    const timeout = new AbortController();
    const timer = setTimeout(() => timeout.abort(), this.#connectMs);
    const agent = new HttpsProxyAgent(this.#proxy, { signal: timeout.signal, keepAlive: true });
    let status = 0;
    agent.once("proxyConnect", ({ statusCode }: { statusCode: number }) => {
      status = statusCode;
    });
    try {
      const socket = await agent.connect(request, options);
      // Without this check, the proxy's refusal would be replayed as if the API server had sent it.
      if (status !== 200) throw new Error(`the proxy responded with status ${status}`);
      return socket;
    } finally {
      clearTimeout(timer);
    }
  }
}

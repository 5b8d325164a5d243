import { once } from "node:events";
import { Option } from "@commander-js/extra-typings";
import { startRelay } from "../../../relay/relay.ts";
import { EXPOSURES } from "../../../shared/gateway/exposure-kinds.ts";
import type { Exposure } from "../../../shared/gateway/pod-settings.ts";
import { parsePreviewUrl } from "../../../shared/gateway/preview-address.ts";
import { Keyring } from "../../../shared/gateway/tokens/keyring.ts";
import { followTokenFile, tokenFilePath } from "../../../shared/gateway/tokens/token-file.ts";
import { hostAndPort } from "../../../shared/net/host-and-port.ts";
import { GATEWAY_SERVICE_PORT } from "../../../shared/protocol/gateway/api.ts";
import { exposedUrl } from "../../../shared/resources/agent-settings.ts";
import { RELAY_NAME, RELAY_NAMESPACE, relayManifest } from "../../../shared/resources/install/manifest.ts";
import { readBundle } from "../../../shared/resources/install/pod.ts";
import { isLoopback } from "../../../shared/tunnel/gateway-client.ts";
import { usageError } from "../../../shared/util/errors.ts";
import { absolutePath } from "../../../shared/util/files/user-paths.ts";
import { quoted } from "../../../shared/util/text.ts";
import { defineCommand, flagGroup } from "../../command.ts";
import { print } from "../../output/print.ts";
import { note, warn } from "../../output/terminal.ts";
import { pluralize } from "../../output/text.ts";
import { interruptSignal } from "../../process.ts";
import {
  EXPOSURE_DETAIL_FLAGS,
  PATH_PREFIX_FLAG,
  PREVIEW_URL_FLAG,
  parseExposure,
  parsePathPrefix,
} from "../exposure-flags.ts";
import { manifestText } from "../manifest-text.ts";
import { TOKEN_FILE_FLAG } from "../token-store.ts";

const manifestCommand = defineCommand({
  description: "Print a relay's objects, for kubectl apply or Git",
  flags: [
    new Option("--image <image>", "the Node image to run the relay in"),
    flagGroup("Exposing the relay:", [
      new Option("--expose <how>", "how agents and laptops reach the relay").choices(EXPOSURES),
      ...EXPOSURE_DETAIL_FLAGS,
    ]),
  ],
  examples: [
    "devtunnel relay manifest --expose ingress --host tunnel.example.com --tls-secret tunnel-tls > relay.yaml",
  ],
  async run(options) {
    const { namespace = RELAY_NAMESPACE, expose = "clusterIP", image } = options;
    const relay = { name: RELAY_NAME, namespace };
    const exposure = parseExposure({ ...options, expose }, relay) as Exposure;
    process.stdout.write(
      manifestText(relayManifest({ namespace, exposure, image, code: await readBundle("relay") }), options),
    );
    note(`Once applied, the relay is at ${exposedUrl(relay, exposure)}.`);
    note(`Make its tokens with \`devtunnel token create NAME --in relay -n ${namespace}\`.`);
  },
});

export const command = defineCommand({
  description: "Run the server that agents and laptops both connect to",
  flags: [
    new Option("--listen <address>", "host:port or :port (default: :8443 with TLS, else 127.0.0.1:8443)"),
    new Option("--tls-cert <file>", "the certificate chain to serve, in PEM"),
    new Option("--tls-key <file>", "the certificate's private key"),
    TOKEN_FILE_FLAG,
    PATH_PREFIX_FLAG,
    PREVIEW_URL_FLAG,
  ],
  subcommands: { manifest: manifestCommand },
  examples: [
    "devtunnel relay --tls-cert fullchain.pem --tls-key key.pem",
    "devtunnel relay --listen 127.0.0.1:8443 --path-prefix /devtunnel # behind a proxy that ends TLS",
  ],
  async run(options) {
    const { tlsCert, tlsKey } = options;
    if (!tlsCert !== !tlsKey) throw usageError("--tls-cert and --tls-key go together.");
    const pathOf = (typed: string): string => absolutePath(typed, ".", process.env);
    const tls = tlsCert && tlsKey ? { certFile: pathOf(tlsCert), keyFile: pathOf(tlsKey) } : undefined;
    const { host, port } = parseListen(options.listen ?? `${tls ? "" : "127.0.0.1"}:${GATEWAY_SERVICE_PORT}`);
    const pathPrefix = parsePathPrefix(options.pathPrefix);
    const previewUrl = parsePreviewUrl(options.previewUrl);
    const tokens = tokenFilePath(options.tokens, process.env);

    const signal = interruptSignal();
    const log = (text: string): void => note(`${new Date().toISOString()} ${text}`);
    const keyring = new Keyring(log, signal);
    const catchUp = await followTokenFile(tokens, keyring, signal);
    const relay = await startRelay({ host, port, tls, pathPrefix, previewUrl, keyring, catchUp, log });
    // Everyone's tunnels pass through this process, so a fault in one connection's code must not end it.
    process.removeAllListeners("uncaughtException");
    process.on("uncaughtException", (error) => log(`Unexpected error: ${error.stack ?? error}`));

    const url = `${tls ? "wss" : "ws"}://${hostAndPort(host ?? "0.0.0.0", relay.port)}${pathPrefix ?? ""}`;
    await print(options, { url, port: relay.port, tokens }, (result) => [
      `The relay listens at ${result.url}, with ${pluralize(keyring.records.length, "token")} from ${result.tokens}.`,
    ]);
    if (keyring.records.length === 0) note("`devtunnel token create` makes one, which works at once.");
    if (!tls && !isLoopback(host ?? ""))
      warn("It serves no TLS. Keep it behind a proxy that does, or pass --tls-cert.");
    if (!signal.aborted) await once(signal, "abort");
    relay.close();
  },
});

function parseListen(typed: string): { host: string | undefined; port: number } {
  const [, bracketed, plain, port] = /^(?:(?:\[([\da-f:.]+)\]|([\w.-]*)):)?(\d{1,5})$/i.exec(typed) ?? [];
  if (port !== undefined && Number(port) <= 65535)
    return { host: bracketed ?? (plain || undefined), port: Number(port) };
  throw usageError(`${quoted(typed)} is not an address to listen on.`, "Write it as host:port, or as :port.");
}

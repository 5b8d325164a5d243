import type { Exposure } from "../../../shared/gateway/pod-settings.ts";
import { exposedUrl } from "../../../shared/resources/agent-settings.ts";
import { RELAY_NAME, RELAY_NAMESPACE, relayManifest } from "../../../shared/resources/install/manifest.ts";
import { readBundle } from "../../../shared/resources/install/pod.ts";
import type { GlobalOptions } from "../../command.ts";
import { note } from "../../output/terminal.ts";
import { type ExposureFlags, parseExposure } from "../exposure-flags.ts";
import { manifestText } from "../manifest-text.ts";

interface Options extends GlobalOptions, ExposureFlags {
  expose?: Exposure["kind"];
  image?: string;
}

export async function run(options: Options): Promise<void> {
  const { namespace = RELAY_NAMESPACE, expose = "clusterIP", image } = options;
  const relay = { name: RELAY_NAME, namespace };
  const exposure = parseExposure({ ...options, expose }, relay) as Exposure;
  process.stdout.write(
    manifestText(relayManifest({ namespace, exposure, image, code: await readBundle("relay") }), options),
  );
  note(`Once applied, the relay is at ${exposedUrl(relay, exposure)}.`);
  note(`Make its tokens with \`devtunnel token create NAME --in relay -n ${namespace}\`.`);
}

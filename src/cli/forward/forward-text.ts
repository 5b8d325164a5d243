import type { BackgroundForwards } from "../../shared/ipc/forwarder-client.ts";
import { hostAndPort } from "../../shared/net/host-and-port.ts";
import type { DetachedForward, ForwardReport } from "../../shared/protocol/forwarder/api.ts";
import { paintState, warningLine } from "../output/phrases.ts";
import type { Paint } from "../output/print.ts";
import { tableWithHeading } from "../output/text.ts";

/** These lines match kubectl's exactly, because scripts read the port from them. */
export function forwardingLines({ ports }: ForwardReport): string[] {
  return ports.map(({ address, local, remote }) => `Forwarding from ${hostAndPort(address, local)} -> ${remote}`);
}

/** Renders the section about background forwards for `status` and `forward --list`. It is empty if there are none. */
export function forwardsText({ forwards, frozen }: BackgroundForwards, paint: Paint): string[] {
  const heading = ["FORWARD", "NAMESPACE", "CONTEXT", "PORTS", "POD", "STATE"];
  const rows = forwards.map((forward) => {
    const { target, namespace, context, pod = "", state } = forward;
    return [target, namespace, context, forwardPortsText(forward), pod, paintState(state, paint)];
  });
  const warnings = [
    ...forwards.flatMap(({ target, reason }) => (reason ? `${target}: ${reason}` : [])),
    ...frozen.map((pid) => `The forward in process ${pid} does not respond. \`devtunnel forward --stop\` ends it.`),
  ];
  return [
    ...(rows.length > 0 ? tableWithHeading(heading, rows, paint) : []),
    ...warnings.map((text) => warningLine(text, paint)),
  ];
}

export function stoppedForwardLines(forwards: DetachedForward[]): string[] {
  return forwards.map((forward) => `Stopped forwarding ${forwardPortsText(forward)} of ${forward.target}.`);
}

export function forwardPortsText({ ports }: ForwardReport): string {
  const hostOf = (address: string): string => (["127.0.0.1", "::1"].includes(address) ? "localhost" : address);
  return [
    ...new Set(ports.map(({ address, local, remote }) => `${hostAndPort(hostOf(address), local)} → ${remote}`)),
  ].join(", ");
}

import type { BackgroundForwards } from "../../shared/ipc/forwarder-client.ts";
import { hostAndPort } from "../../shared/net/host-and-port.ts";
import type { DetachedForward, ForwardReport } from "../../shared/protocol/forwarder/api.ts";
import { paintState, warningLine } from "../output/phrases.ts";
import type { Paint } from "../output/print.ts";
import { tableWithHeading } from "../output/text.ts";

/** kubectl's lines, to the letter: scripts read the port from them. */
export function forwardingLines({ ports }: ForwardReport): string[] {
  return ports.map(({ address, local, remote }) => `Forwarding from ${hostAndPort(address, local)} -> ${remote}`);
}

/** A section for `status`, or nothing. */
export function forwardsText({ forwards, frozen }: BackgroundForwards, paint: Paint): string[] {
  const heading = ["FORWARD", "NAMESPACE", "CONTEXT", "PORTS", "POD", "STATE"];
  const rows = forwards.map((forward) => {
    const { target, namespace, context, pod = "", state } = forward;
    return [target, namespace, context, forwardPortsText(forward), pod, paintState(state, paint)];
  });
  const remarks = [
    ...forwards.flatMap(({ target, reason }) => (reason ? `${target}: ${reason}` : [])),
    ...frozen.map((pid) => `The forward in process ${pid} does not answer. \`devtunnel forward --stop\` ends it.`),
  ];
  return [
    ...(rows.length > 0 ? tableWithHeading(heading, rows, paint) : []),
    ...remarks.map((text) => warningLine(text, paint)),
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

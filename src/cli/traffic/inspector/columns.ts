import { displayText } from "../../../shared/net/content/wire-format.ts";
import { grpcStatusName } from "../../../shared/net/content/grpc.ts";
import type { RecordingEntry } from "../../../shared/protocol/traffic/recording/format.ts";
import { requestTargetOf } from "../recording/entries.ts";
import type { Tone } from "./cells.ts";

// What a row of the list or of the table says about a request.

export interface RequestColumn {
  title: string;
  /** What most values fit in. */
  width: number;
  text(entry: RecordingEntry): string;
}

export const COLUMNS = {
  id: { title: "ID", width: 12, text: ({ id }) => id },
  time: { title: "TIME", width: 12, text: ({ startedAt }) => clockText(new Date(startedAt)) },
  service: { title: "SERVICE", width: 16, text: ({ service }) => service },
  method: { title: "METHOD", width: 7, text: ({ grpc, method }) => (grpc ? "gRPC" : method) },
  status: { title: "STATUS", width: 11, text: statusText },
  took: { title: "TOOK", width: 7, text: ({ durationMs }) => durationText(durationMs) },
  size: { title: "SIZE", width: 9, text: ({ response }) => (response ? sizeText(response.bodyBytes) : "-") },
  path: { title: "PATH", width: 0, text: (entry) => displayText(requestTargetOf(entry)) },
} satisfies Record<string, RequestColumn>;

export function statusTone({ status = 599, grpcStatus }: RecordingEntry): Tone {
  if (status >= 500 || grpcStatus) return "red";
  return status >= 400 ? "yellow" : "green";
}

export function sizeText(bytes: number): string {
  if (bytes < 1000) return `${bytes} B`;
  if (bytes < 999_950) return `${(bytes / 1e3).toFixed(1)} kB`;
  return bytes < 999_950_000 ? `${(bytes / 1e6).toFixed(1)} MB` : `${(bytes / 1e9).toFixed(1)} GB`;
}

function statusText({ status, grpcStatus, request, response }: RecordingEntry): string {
  const text = grpcStatus === undefined ? String(status ?? "none") : grpcStatusName(grpcStatus);
  const cut = request.cut ?? response?.cut;
  return cut === undefined || cut === "omitted" ? text : `${text} cut`;
}

function durationText(ms: number): string {
  if (ms < 999.5) return `${ms.toFixed(ms < 10 ? 1 : 0)} ms`;
  return ms < 600_000 ? `${(ms / 1000).toFixed(1)} s` : `${Math.round(ms / 60_000)} min`;
}

function clockText(time: Date): string {
  const two = (part: number): string => String(part).padStart(2, "0");
  const clock = `${two(time.getHours())}:${two(time.getMinutes())}:${two(time.getSeconds())}`;
  return `${clock}.${String(time.getMilliseconds()).padStart(3, "0")}`;
}

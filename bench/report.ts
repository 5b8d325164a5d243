export interface Comparison {
  work: string;
  unit: string;
  peer?: string;
  /** The target is a ratio to the peer. If there is no peer, it is an absolute amount. */
  target?: { atMost: number } | { atLeast: number };
}

interface Row extends Comparison {
  samples: { devtunnel: number[]; peer: number[] };
}

type Measure = () => Promise<number>;

function median(values: number[]): number {
  const sorted = values.toSorted((a, b) => a - b);
  const middle = (sorted.length - 1) / 2;
  return ((sorted[Math.floor(middle)] ?? Number.NaN) + (sorted[Math.ceil(middle)] ?? Number.NaN)) / 2;
}

export async function medianOf(count: number, measure: Measure): Promise<number> {
  const values: number[] = [];
  while (values.length < count) values.push(await measure());
  return median(values);
}

export class Report {
  readonly rounds: number;
  readonly #rows: Row[] = [];

  constructor(rounds: number) {
    this.rounds = rounds;
  }

  /** Runs the two in turn, and swaps who goes first in each round. */
  async compare(comparison: Comparison, devtunnel: Measure, peer: Measure): Promise<void> {
    const samples: Row["samples"] = { devtunnel: [], peer: [] };
    const turns = [async () => samples.devtunnel.push(await devtunnel()), async () => samples.peer.push(await peer())];
    for (let round = 0; round < this.rounds; round++, turns.reverse()) for (const turn of turns) await turn();
    this.add(comparison, samples.devtunnel, samples.peer);
  }

  add(comparison: Comparison, devtunnel: number[], peer: number[] = []): void {
    const row = { ...comparison, samples: { devtunnel, peer } };
    this.#rows.push(row);
    console.error(line(row));
  }

  table(): string {
    const head = ["| Work | devtunnel | Peer | | Ratio | Target | Met |", `|${" --- |".repeat(7)}`];
    return [...head, ...this.#rows.map(line)].join("\n");
  }

  json(): object[] {
    return this.#rows.map((row) => ({ ...row, ...verdict(row) }));
  }
}

function verdict({ samples, target }: Row): { median: number; peerMedian?: number; ratio?: number; met?: boolean } {
  const ours = median(samples.devtunnel);
  const peerMedian = samples.peer.length > 0 ? median(samples.peer) : undefined;
  const ratio = peerMedian && ours / peerMedian;
  const judged = ratio ?? ours;
  const met = target && ("atMost" in target ? judged <= target.atMost : judged >= target.atLeast);
  return { median: ours, peerMedian, ratio, met };
}

function line(row: Row): string {
  const { work, unit, peer = "", target } = row;
  const { median, peerMedian, ratio, met } = verdict(row);
  const amount = (value: number): string => `${Number(value.toPrecision(3)).toLocaleString("en")} ${unit}`;
  const bound = (sign: string, value: number): string => `${sign} ${ratio === undefined ? amount(value) : `${value}×`}`;
  const cells = [
    work,
    amount(median),
    peer,
    peerMedian === undefined ? "" : amount(peerMedian),
    ratio === undefined ? "" : `${ratio.toFixed(2)}×`,
    target ? ("atMost" in target ? bound("≤", target.atMost) : bound("≥", target.atLeast)) : "",
    met === undefined ? "" : met ? "yes" : "**no**",
  ];
  return `| ${cells.join(" | ")} |`;
}

/** A Service, as far as its names need it. */
export interface ServiceEntry {
  name: string;
  namespace: string;
  /** The TCP ports that callers dial. For a headless Service those are its pods' ports. */
  ports: number[];
  /** The hostnames of a headless Service's pods. */
  pods: string[];
}

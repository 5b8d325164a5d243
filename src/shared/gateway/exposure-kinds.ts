// The ways in which an agent or a relay can be exposed. The CLI needs them to define its flags, so this file imports
// nothing that would slow down its start.

export const EXPOSURES = ["clusterIP", "nodePort", "ingress", "route", "secureRoute"] as const;

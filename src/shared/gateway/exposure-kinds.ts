// Every command loads this for its flags, so it imports nothing.

export const EXPOSURES = ["clusterIP", "nodePort", "ingress", "route", "secureRoute"] as const;

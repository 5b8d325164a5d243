// How an attached router gets a pod's connections, in a way that lapses by itself.
//
// A privileged container loads the nftables rules below once, and exits. They redirect a new connection only if its
// port is in a map whose entries expire. The router has no privilege, and renews an entry by sending a UDP packet that
// the rules consume: the packet's destination port is the application's, and its source port is the router's listener.
// So a router that is dead, frozen or starved drops out of the path with nobody's help, and the rules then do nothing.

/** The user id of an attached router. The rules ignore the packets of any other user. */
export const ROUTER_USER_ID = 7777;
export const RENEW_ADDRESS = "127.77.0.1";
export const RELEASE_ADDRESS = "127.77.0.2";
export const LEASE_MS = 1000;
export const RENEW_EVERY_MS = 200;

const ENTRY = "@listeners { udp dport : udp sport }";

/**
 * The test for SYN matters. Loading the rules starts connection tracking in the pod, which takes a connection that is
 * already open for a new one. Redirecting that connection would reset it.
 */
export const LEASE_RULES = [
  "add table inet devtunnel",
  `add map inet devtunnel listeners { type inet_service : inet_service; flags dynamic, timeout; timeout ${LEASE_MS / 1000}s; size 256; }`,
  "add chain inet devtunnel renew { type filter hook output priority -300; }",
  `add rule inet devtunnel renew ip daddr ${RENEW_ADDRESS} meta skuid ${ROUTER_USER_ID} update ${ENTRY} drop`,
  `add rule inet devtunnel renew ip daddr ${RELEASE_ADDRESS} meta skuid ${ROUTER_USER_ID} delete ${ENTRY} drop`,
  "add chain inet devtunnel take { type nat hook prerouting priority -101; }",
  "add rule inet devtunnel take iifname != lo tcp flags syn / syn,ack redirect to : tcp dport map @listeners",
].join("\n");

/** The examples in each command's help. One that only holds others shows the first example of each of those. */
export const EXAMPLES: Record<string, string[]> = {
  "": [
    "devtunnel demo # try it without a cluster",
    "devtunnel connect",
    "devtunnel intercept products --to localhost:8000",
    "devtunnel disconnect",
    "devtunnel intercept --help # each command has examples",
  ],
  connect: [
    "devtunnel connect # the current kube context and its namespace",
    "devtunnel connect --context staging -n shop",
    "devtunnel connect --unprivileged --yes # no root and no questions",
  ],
  status: ["devtunnel status", "devtunnel status -o json"],
  disconnect: ["devtunnel disconnect"],
  forward: [
    "devtunnel forward svc/web 8080:80 # localhost:8080 reaches its port 80",
    "devtunnel forward deploy/db 5432 :metrics # the second on any free local port",
    "devtunnel forward -l app=web 8080:http --detach",
    "devtunnel forward --stop 8080",
  ],
  proxy: [
    "devtunnel proxy --map http://frontend.shop:80@localhost:8080",
    "devtunnel proxy --key ana --map grpc://orders:9090@9090 --map udp://statsd:8125@8125",
  ],

  intercept: [
    "devtunnel intercept products --to localhost:8000",
    "devtunnel intercept products --port http=:8000 --port grpc=:9000 --header x-user=ana",
    "devtunnel intercept db --all --to 5432 # everyone's connections",
    "devtunnel intercept products --mirror --to 8000 # only copies",
  ],
  leave: ["devtunnel leave products", "devtunnel leave # all of yours"],
  list: ["devtunnel list", "devtunnel list -n shop -o json"],
  enable: ["devtunnel enable products", "devtunnel enable products --restart"],
  disable: ["devtunnel disable products"],
  run: [
    "devtunnel run products --to 8000 -- npm start # its variables, files and your requests",
    "devtunnel run products -- npm run migrate # without intercepting",
    "devtunnel run products --in-cluster --sync .:/app -- node --watch server.js",
  ],
  env: [
    'eval "$(devtunnel env products)"',
    "devtunnel env products --format dotenv --files .pod > .env",
    "devtunnel env deployment/worker --container worker --format json",
  ],
  override: [
    "devtunnel override products --with localhost:8000",
    "devtunnel override products --with 8000 --except-status 404,503 --detach",
    "devtunnel override --sandbox pr-482 --workload products --workload-port 8080 --with 8000",
  ],
  "override list": ["devtunnel override list"],
  "override delete": ["devtunnel override delete products", "devtunnel override delete --all"],

  "sandbox apply": ["devtunnel sandbox apply -f pull-request.yaml --set pr=482 --set image=shop/products:4f2a91c"],
  "sandbox get": ["devtunnel sandbox get pr-482", "devtunnel sandbox get pr-482 -o json"],
  "sandbox list": ["devtunnel sandbox list"],
  "sandbox delete": ["devtunnel sandbox delete pr-482", "devtunnel sandbox delete -f pull-request.yaml --set pr=482"],
  "sandbox get-env": ['eval "$(devtunnel sandbox get-env pr-482)"'],
  "sandbox get-files": ["devtunnel sandbox get-files pr-482 --output-dir .pod"],
  "routegroup apply": ["devtunnel routegroup apply -f checkout.yaml"],
  "routegroup get": ["devtunnel routegroup get checkout"],
  "routegroup list": ["devtunnel routegroup list"],
  "routegroup delete": ["devtunnel routegroup delete checkout"],
  "plugin apply": ["devtunnel plugin apply -f postgres.yaml"],
  "plugin get": ["devtunnel plugin get postgres -o yaml"],
  "plugin list": ["devtunnel plugin list"],
  "plugin delete": ["devtunnel plugin delete postgres"],
  preview: [
    "devtunnel preview frontend --ttl 4h # your intercepts, as seen through frontend",
    "devtunnel preview --sandbox pr-482 -o markdown",
  ],
  "preview list": ["devtunnel preview list"],
  "preview revoke": ["devtunnel preview revoke k3f9x2ab", "devtunnel preview revoke --sandbox pr-482"],
  extension: ["devtunnel extension", "devtunnel extension shop-extension --settings team.json --zip"],

  "traffic record": [
    "devtunnel traffic record products # requests with your key",
    "devtunnel traffic record products --all --inspect # everyone's, shown as they come",
    "devtunnel traffic record --sandbox pr-482 --out-dir traffic --clean",
    "devtunnel traffic record products --all --short --to-file requests.jsons",
  ],
  "traffic inspect": [
    "devtunnel traffic inspect # press ? for the keys",
    "devtunnel traffic inspect --filter status:5xx | less # a table, off a terminal",
  ],
  "traffic replay": [
    "devtunnel traffic replay --to localhost:8000 --diff",
    "devtunnel traffic replay --to 8000 --diff --ignore updatedAt --ignore '$.items[*].id'",
    'devtunnel traffic replay --to 8000 --methods GET,POST --header "authorization=Bearer $TOKEN"',
  ],
  "traffic export": ["devtunnel traffic export --har traffic.har"],
  trace: [
    "devtunnel trace http://frontend.shop/cart",
    "devtunnel trace http://frontend.shop/ --through frontend,products,reviews",
    "devtunnel trace http://orders:9090/shop.Orders/List --grpc",
  ],
  doctor: ["devtunnel doctor", "devtunnel doctor --context staging -o json"],
  cleanup: ["devtunnel cleanup -n shop", "sudo devtunnel cleanup --local"],

  "agent install": [
    "devtunnel agent install -n shop",
    "devtunnel agent install --namespaces shop,payments",
    "devtunnel agent install --relay wss://tunnel.example.com --relay-token-file agent.token",
    "devtunnel agent install --expose ingress --domain dev.example.com --tls-secret dev-tls",
  ],
  "agent uninstall": ["devtunnel agent uninstall -n shop"],
  "agent status": ["devtunnel agent status"],
  "agent manifest": ["devtunnel agent manifest -n shop > agent.yaml"],
  "agent logs": ["devtunnel agent logs --follow --tail 100"],
  "cluster list": ["devtunnel cluster list"],
  relay: [
    "devtunnel relay --tls-cert fullchain.pem --tls-key key.pem",
    "devtunnel relay --listen 127.0.0.1:8443 --path-prefix /devtunnel # behind a proxy that ends TLS",
  ],
  "relay manifest": [
    "devtunnel relay manifest --expose ingress --host tunnel.example.com --tls-secret tunnel-tls > relay.yaml",
  ],
  "token create": [
    "devtunnel token create ana --clusters staging --namespaces shop --expires 30d",
    "devtunnel token create staging-agent --role agent --clusters staging > agent.token",
  ],
  "token list": ["devtunnel token list --in relay"],
  "token revoke": ["devtunnel token revoke ana --in agent -n shop"],

  demo: ["devtunnel demo", "devtunnel demo --once"],
  completion: [
    'eval "$(devtunnel completion bash)" # in ~/.bashrc',
    'eval "$(devtunnel completion zsh)" # in ~/.zshrc, after compinit',
    "devtunnel completion fish | source # in ~/.config/fish/config.fish",
  ],
};

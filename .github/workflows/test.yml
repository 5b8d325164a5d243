# This workflow has not been run yet. See docs/internals/testing.md.
name: Test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  checks:
    runs-on: ubuntu-latest
    timeout-minutes: 10
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-node@v4
        with: { node-version: 22, cache: npm }
      - run: npm ci
      - run: npm run lint
      - run: npm run typecheck
      - run: npm run test:package

  local:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, macos-latest, windows-latest]
        node: [20, 22, 24]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 20
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-node@v4
        with: { node-version: "${{ matrix.node }}", cache: npm }
      - name: Install the shells whose completion is tested
        if: runner.os == 'Linux'
        run: sudo apt-get update && sudo apt-get install --yes zsh fish
      - run: npm ci
      - run: npm test

  kind:
    runs-on: ubuntu-latest
    timeout-minutes: 40
    steps:
      # The cluster tests build the last release from the history.
      - uses: actions/checkout@v4
        with: { fetch-depth: 0 }
      - uses: actions/setup-node@v4
        with: { node-version: 22, cache: npm }
      - uses: helm/kind-action@v1
        with: { cluster_name: devtunnel }
      - name: Pull the one image that the tests use
        run: docker exec devtunnel-control-plane crictl pull node:22-alpine
      - run: npm ci
      - name: Run the cluster tests that do not need the lab
        run: |
          kind get kubeconfig --name devtunnel > "$RUNNER_TEMP/kubeconfig"
          DEVTUNNEL_TEST_KUBECONFIG="$RUNNER_TEMP/kubeconfig" npm run test:cluster

name: test

on:
  push:
    branches: [main]
  pull_request:
  workflow_call:

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-24.04
    container: python:3.11-bookworm  # the tests unpack Debian 12's Prometheus, Alertmanager and Chromium
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v6
        with:
          persist-credentials: false
          fetch-depth: 0  # for the comparison with the last release
      - run: git config --global --add safe.directory "$PWD"
      # The mainnet recordings and the operators' CRDs are not in this repository. With CI=true, the tests that need
      # them would fail instead of being skipped.
      - run: env -u CI bash .ci/run

  lowest-versions:
    runs-on: ubuntu-24.04
    container: python:3.11-bookworm
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v6
        with:
          persist-credentials: false
          fetch-depth: 0
      - run: git config --global --add safe.directory "$PWD"
      - run: env -u CI make test-lowest

  image:
    runs-on: ubuntu-24.04
    timeout-minutes: 15
    steps:
      - uses: actions/checkout@v6
        with:
          persist-credentials: false
      - run: make image-test

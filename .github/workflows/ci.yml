name: CI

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
  check:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0  # a test installs the project by its git URL
          persist-credentials: false
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"  # the oldest that is supported
      - uses: mamba-org/setup-micromamba@v2  # for .ci/install-services
      - run: bash .ci/run

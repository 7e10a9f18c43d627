name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  ci:
    runs-on: ubuntu-latest
    container:
      image: python:3.11-bookworm  # .ci/run installs Debian's packages
      options: --init --shm-size 2g
    timeout-minutes: 90
    env:
      WIREMILL_DATA: /tmp/wiremill-data
    steps:
      - uses: actions/checkout@v4
      - name: Fetch the test data
        shell: bash
        env:
          ARCHIVE: ${{ vars.WIREMILL_DATA_ARCHIVE }}
        run: |
          mkdir -p "$WIREMILL_DATA"
          curl --fail --location --silent --show-error \
            "${ARCHIVE:?set the repository variable WIREMILL_DATA_ARCHIVE; see CONTRIBUTING.md}" |
            tar --extract --gzip --directory "$WIREMILL_DATA"
      - run: .ci/run

name: test

on:
  push:
    branches: [main]
  pull_request:
  schedule:
    # A new release of torch can break what no commit touched.
    - cron: "0 5 * * 1"

permissions:
  contents: read

jobs:
  test:
    name: ${{ matrix.os }}, Python ${{ matrix.python }}, ${{ matrix.constraints }}
    runs-on: ${{ matrix.os }}
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        include:
          - { os: ubuntu-latest, python: "3.10", constraints: .ci/oldest.txt }
          - { os: ubuntu-latest, python: "3.11", constraints: constraints.txt }
          - { os: ubuntu-latest, python: "3.13", constraints: .ci/newest.txt }
          - { os: macos-latest, python: "3.11", constraints: constraints.txt }
    env:
      CONSTRAINTS: ${{ matrix.constraints }}
      PIP_NO_CACHE_DIR: "1"
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - run: make test

  docs:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: make docs

  resolve:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.13"
      - run: pip install uv
      - run: .ci/resolve

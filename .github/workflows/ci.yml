name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  check:
    runs-on: ubuntu-latest
    strategy:
      fail-fast: false
      matrix:
        python: ["3.11", "3.12", "3.13"]
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - run: make lint docs
        if: matrix.python == '3.11'
      - run: make wheel-check
      - run: make test
      # Other BLAS kernels round differently, and no verdict may depend on that.
      - run: make test
        if: matrix.python == '3.13'
        env:
          OPENBLAS_CORETYPE: Nehalem

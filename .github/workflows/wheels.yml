# Builds and tests a wheel for each platform, so that users need no Rust. It publishes nothing.
name: wheels

on:
  push:
    tags: ["v*"]
  workflow_dispatch:

permissions:
  contents: read

defaults:
  run:
    shell: bash

jobs:
  wheel:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-24.04, ubuntu-24.04-arm, macos-15, macos-15-intel, windows-2025]
    runs-on: ${{ matrix.os }}
    steps:
      # The plugins are behind a symbolic link, which Windows would check out as a text file.
      - run: git config --global core.symlinks true
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      # The module uses Python's stable ABI, so this one wheel serves every version from 3.11.
      - uses: PyO3/maturin-action@v1
        with:
          args: --release --locked --out dist
          manylinux: "2_28"
      - name: Install the wheel
        run: python -m pip install "$(ls dist/*.whl)[test]"
      # The tests that are left out need a POSIX shell, signals or a Rust compiler.
      - name: Test the wheel
        env:
          OPENBLAS_NUM_THREADS: "1"
        run: >-
          python -m pytest -q -n auto tests/plugins tests/test_surface.py
          tests/host/diffusion tests/host/events tests/host/integrals tests/host/laws
          tests/host/regression tests/host/tails tests/host/tables/test_reading.py
          tests/host/long_runs/test_saving.py
      - uses: actions/upload-artifact@v4
        with:
          name: wheel-${{ matrix.os }}
          path: dist/*.whl

  sdist:
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - uses: PyO3/maturin-action@v1
        with:
          command: sdist
          args: --out dist
      - name: Build from the sdist, and solve a problem
        run: |
          python -m pip install dist/*.tar.gz
          quietmc run examples/heston.toml
      - uses: actions/upload-artifact@v4
        with:
          name: sdist
          path: dist/*.tar.gz

name: CI

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  build:
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v6
      - uses: mamba-org/setup-micromamba@v3
        with:
          init-shell: none
      # Entries are named by their code and processor, so the latest cache always helps.
      - uses: actions/cache@v5
        with:
          path: ~/.cache/kktcov
          key: kernels-${{ github.run_id }}
          restore-keys: kernels-
      - name: Install LaTeX
        run: |
          sudo apt-get update
          sudo apt-get install --yes --no-install-recommends latexmk lmodern poppler-utils \
            texlive-latex-base texlive-latex-recommended texlive-pictures texlive-science
      - name: Test
        run: ./test
      - name: Build the paper, its source archive and the report
        run: ./run release
      - name: Install in the other ways
        run: |
          .ci/install
          .ci/conda
      - uses: actions/upload-artifact@v6
        with:
          name: paper
          if-no-files-found: error
          path: |
            results/paper.pdf
            results/tables/
            results/figures/
            results/report.html
            results/arxiv.tar.gz
            results/manifest.json
      - uses: actions/upload-artifact@v6
        if: failure()
        with:
          name: logs
          path: results/logs/

  wheel:
    strategy:
      fail-fast: false
      matrix:
        os: [macos-15, windows-2025]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 30
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v6
      - uses: actions/setup-python@v6
        with:
          python-version: "3.12"
      - name: Install the wheel
        run: |
          python -m pip wheel --no-deps --wheel-dir dist .
          python -m pip install --only-binary :all: dist/kktcov-*.whl
      - name: Fit, and use the worker processes
        run: |
          cp -r examples "$RUNNER_TEMP"
          cd "$RUNNER_TEMP"
          kktcov fit examples/predator_prey/study.yaml --out "a fit"
          test -s "a fit/report.html"
          kktcov calibrate examples/predator_prey/study.yaml --runs 50 --processes 2 --out "a fit"
          kktcov sample examples/predator_prey/study.yaml --draws 100 --processes 2 --out "a fit"
      - uses: mamba-org/setup-micromamba@v3
        with:
          environment-name: tex
          create-args: -c conda-forge tectonic
          init-shell: bash
      - name: Build a project, with a space in Python's path
        shell: bash -el {0}
        run: |
          python -m venv "$RUNNER_TEMP/an env"
          wheel=$PWD/$(echo dist/kktcov-*.whl)
          cd "$RUNNER_TEMP"
          bin=$(dirname "$(find "$PWD/an env" -maxdepth 2 -name activate)")
          cp "$wheel" .
          "$bin/python" -m pip install "$(basename "$wheel")[paper]"
          "$bin/kktcov" new "a paper"
          "$bin/kktcov" build "a paper"
          test -s "a paper/results/paper.pdf"

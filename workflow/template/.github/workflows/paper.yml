name: Paper

on: [push, workflow_dispatch]

permissions:
  contents: read

jobs:
  build:
    runs-on: ubuntu-24.04
    timeout-minutes: 120
    steps:
      - uses: actions/checkout@v6
      - uses: actions/setup-python@v6
        with:
          python-version: "3.12"
      # Entries are named by their code and processor, so the latest cache always helps.
      - uses: actions/cache@v5
        with:
          path: ~/.cache/kktcov
          key: kernels-${{ github.run_id }}
          restore-keys: kernels-
      - name: Install LaTeX
        run: |
          sudo apt-get update
          sudo apt-get install --yes --no-install-recommends latexmk lmodern \
            texlive-latex-recommended texlive-latex-extra texlive-science
      - name: Install kktcov
        run: pip install --requirement requirements.txt
      - name: Build
        run: kktcov build
      - uses: actions/upload-artifact@v6
        with:
          name: paper
          if-no-files-found: error
          path: results/paper.pdf
      - uses: actions/upload-artifact@v6
        if: always()
        with:
          name: reports-and-logs
          path: |
            results/studies/
            results/logs/

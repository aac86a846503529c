name: Tests on Windows and macOS

on: [push, pull_request]

permissions:
  contents: read

jobs:
  tests:
    runs-on: ${{ matrix.system }}
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        include:
          - system: macos-latest
            left-out: ""
          - system: windows-latest
            # These tests fork their processes, which Windows cannot do.
            left-out: >-
              --ignore Testing/panel
              --ignore Testing/study/test_cluster.py
              --deselect Testing/cli/test_run.py::test_a_kill_leaves_each_case_whole_or_absent
              --deselect Testing/study/test_folder.py::test_a_job_array_loses_no_subject
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - name: Install
        id: install
        run: python -m pip install torch==2.13.0 --editable ".[test]"
      - name: Check the types for this system
        run: python -m mypy
      - name: Run every method on the sample
        if: ${{ !cancelled() && steps.install.outcome == 'success' }}
        run: python -m brainprep check
      - name: Run the tests
        if: ${{ !cancelled() && steps.install.outcome == 'success' }}
        run: python -m pytest --numprocesses 2 --dist loadfile -m "not slow" ${{ matrix.left-out }}
        env:
          OMP_NUM_THREADS: "1"
          OPENBLAS_NUM_THREADS: "1"

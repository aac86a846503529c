name: Tests in Slicer

on: [push, pull_request]

permissions:
  contents: read

jobs:
  self-test:
    runs-on: ubuntu-24.04
    timeout-minutes: 30
    strategy:
      fail-fast: false
      matrix:
        slicer: ["5.10", "5.12"]
    steps:
      - uses: actions/checkout@v4
      - name: Install Slicer
        run: |
          sudo apt-get update
          sudo apt-get install -y xvfb libglu1-mesa libpulse-mainloop-glib0 libnss3 libasound2t64 qt5dxcb-plugin libsm6
          mkdir "$RUNNER_TEMP/slicer"
          curl -fsSL "https://download.slicer.org/download?os=linux&stability=release&version=${{ matrix.slicer }}" |
            tar xz -C "$RUNNER_TEMP/slicer" --strip-components 1
      - name: Install the requirements
        run: |
          "$RUNNER_TEMP/slicer/bin/PythonSlicer" -m pip install torch==2.13.0 --index-url https://download.pytorch.org/whl/cpu
          "$RUNNER_TEMP/slicer/bin/PythonSlicer" -m pip install --requirement Resources/slicer-requirements.txt
      - name: Run the panel's scenarios
        run: xvfb-run -a -s "-screen 0 1366x768x24" make test-slicer SLICER="$RUNNER_TEMP/slicer/Slicer"

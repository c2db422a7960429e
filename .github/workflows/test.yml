# The tests on each supported OTP. .ci/run is the gate, and adds the linters and Debian's own packages.
name: test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    name: OTP ${{ matrix.otp }}, Elixir ${{ matrix.elixir }}
    runs-on: ubuntu-24.04
    timeout-minutes: 40
    strategy:
      fail-fast: false
      matrix:
        include:
          - { otp: "25", elixir: "1.14", rebar3: "3.24" }
          - { otp: "26", elixir: "1.17", rebar3: "3.25" }
          - { otp: "27", elixir: "1.18", rebar3: "3.25" }
          - { otp: "28", elixir: "1.19", rebar3: "3.25" }
          - { otp: "29", elixir: "1.20", rebar3: "3.27" }
    env:
      CHROMIUM: google-chrome
    steps:
      - uses: actions/checkout@v4
      - uses: erlef/setup-beam@v1
        with:
          otp-version: ${{ matrix.otp }}
          elixir-version: ${{ matrix.elixir }}
          rebar3-version: ${{ matrix.rebar3 }}
      # The system's packages of these are for the system's OTP.
      - name: Build the libraries that the tests use
        run: |
          mkdir "$RUNNER_TEMP/libraries"
          cd "$RUNNER_TEMP/libraries"
          cat > rebar.config <<'END'
          {deps, [lager, meck, poolboy, proper]}.
          {overrides, [{del, [{erl_opts, [warnings_as_errors]}]}]}.
          END
          rebar3 compile
          echo "ERL_LIBS=$PWD/_build/default/lib" >> "$GITHUB_ENV"
      - run: make test
      - run: make torture SEED=1 SECONDS=60

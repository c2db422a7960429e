{:ok, _} = Application.ensure_all_started(:logger)
Code.require_file("support/rewind_case.exs", __DIR__)
ExUnit.start(capture_log: true, assert_receive_timeout: 20_000)

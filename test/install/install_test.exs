# Installs Rewind in new projects outside the checkout. Run with `elixir test/install/install_test.exs`.
ExUnit.start(timeout: 900_000, max_cases: 2)

defmodule Project do
  @root Path.expand("../..", __DIR__)

  def root, do: @root

  def new(files) do
    dir =
      Path.join(System.tmp_dir!(), "rewind-#{System.pid()}-#{System.unique_integer([:positive])}")

    ExUnit.Callbacks.on_exit(fn -> File.rm_rf!(dir) end)
    File.mkdir_p!(dir)
    write(dir, files)
  end

  def write(dir, files) do
    for {name, text} <- files do
      File.mkdir_p!(Path.dirname(Path.join(dir, name)))
      File.write!(Path.join(dir, name), text)
    end

    dir
  end

  # A git repository with these files, as a URL.
  def repository(files) do
    dir = new(files)

    run!(
      dir,
      "git init -qb main && git add -A && git -c user.name=test -c user.email= commit -qm test"
    )

    "file://" <> dir
  end

  # The working tree, so that what is not committed yet is tested too.
  def rewind do
    names =
      String.split(run!(@root, "git ls-files -z --cached --others --exclude-standard"), <<0>>,
        trim: true
      )

    repository(
      for name <- names, {:ok, text} <- [File.read(Path.join(@root, name))], do: {name, text}
    )
  end

  # Somebody else's gen_server, which knows nothing of Rewind.
  def library do
    repository(%{
      "rebar.config" => "{erl_opts, [debug_info]}.",
      "src/tally.app.src" =>
        ~s({application, tally, [{description, ""}, {vsn, "1.0.0"}, {applications, [kernel, stdlib]}]}.),
      "src/tally.erl" => """
      -module(tally).
      -export([start/0, bump/1, count/1, init/1, handle_call/3, handle_cast/2]).
      start() -> gen_server:start(?MODULE, 0, []).
      bump(Tally) -> gen_server:cast(Tally, bump).
      count(Tally) -> gen_server:call(Tally, count).
      init(N) -> {ok, N}.
      handle_call(count, _, N) -> {reply, N, N}.
      handle_cast(bump, N) -> {noreply, N + 1}.
      """
    })
  end

  def run(dir, command) do
    env = [
      {"CARGO_TARGET_DIR", Path.expand(System.get_env("CARGO_TARGET_DIR", "target"), @root)},
      {"MIX_REBAR3", System.find_executable("rebar3")},
      {"MIX_ENV", "test"},
      {"REBAR_COLOR", "none"}
    ]

    System.cmd("sh", ["-c", command], cd: dir, env: env, stderr_to_stdout: true)
  end

  def run!(dir, command) do
    case run(dir, command) do
      {output, 0} ->
        output

      {output, status} ->
        ExUnit.Assertions.flunk("`#{command}` exited with #{status}:\n#{output}")
    end
  end

  def has_debug_info?(pattern) do
    [beam] = Path.wildcard(pattern)

    match?(
      {:ok, {_, [abstract_code: {_, _}]}},
      :beam_lib.chunks(to_charlist(beam), [:abstract_code])
    )
  end

  # Dialyzer's warnings, with only the BIFs and Rewind's interface in its table.
  def dialyze(dir, rewind, beams) do
    known = "#{:code.where_is_file(~c"erlang.beam")} #{rewind}/rewind.beam"
    elixir = "-pa #{:code.lib_dir(:elixir)}/ebin"
    run(dir, "dialyzer -q #{elixir} --build_plt --output_plt small.plt #{known}")
    {output, _} = run(dir, "dialyzer -q #{elixir} --plt small.plt #{beams}")
    Regex.scan(~r/^\S+:\d+\S* .*/m, output) |> List.flatten()
  end
end

defmodule RebarTest do
  use ExUnit.Case, async: true

  import Project

  @shop """
  -module(shop).
  -compile({parse_transform, rewind_transform}).
  -export([main/0, wrong/0]).
  main() ->
      {ok, Tally} = tally:start(),
      Fail = fun() -> tally:bump(Tally), {error, tally:count(Tally)} end,
      {error, Seen} = rewind:transaction(Fail, \#{rollback_on_error => true, irreversible => error}),
      io:format("seen ~w, left ~w~n", [Seen, tally:count(Tally)]).
  wrong() ->
      receive _ -> rewind:transaction(no_fun) end.
  """

  test "a rebar3 project with a git dependency and an instrumented library" do
    rewind = ~s({rewind, {git, "#{rewind()}", {branch, "main"}}})

    dir =
      new(%{
        "src/shop.erl" => @shop,
        "src/cli.erl" => "-module(cli). -export([main/1]). main(_) -> shop:main().",
        "config/vm.args" => "-noshell -mode embedded -s shop main -s init stop",
        "src/shop.app.src" =>
          ~s({application, shop, [{description, ""}, {vsn, "1"}, {applications, [kernel, stdlib, rewind, tally]}]}.),
        "test/shop_tests.erl" => """
        -module(shop_tests).
        -include_lib("eunit/include/eunit.hrl").
        main_test() -> shop:main(), ?assertEqual("seen 1, left 0\\n", lists:flatten(?capturedOutput)).
        """,
        "rebar.config" => """
        {deps, [{tally, {git, "#{library()}", {branch, "main"}}}, #{rewind}]}.
        {overrides, [{add, tally, [{deps, [#{rewind}]}, {erl_opts, [{parse_transform, rewind_transform}]}]}]}.
        {escript_emu_args, "%%! -escript main cli\\n"}.
        {xref_checks, [undefined_function_calls, locals_not_used, deprecated_function_calls]}.
        {relx, [{release, {shop, "1"}, [shop]}, {mode, prod}, {include_erts, false}, {debug_info, strip},
                {extended_start_script, false}]}.
        """
      })

    run!(dir, "rebar3 do xref, release, escriptize")
    assert run!(dir, "_build/default/bin/shop") == "seen 1, left 0\n"

    assert run!(dir, "erl -noshell -pa _build/default/lib/*/ebin -s shop main -s init stop") ==
             "seen 1, left 0\n"

    assert run!(dir, "rebar3 do eunit --cover, cover --verbose") =~ ~r/shop +\| +(7|8)\d%/

    warnings =
      dialyze(dir, "_build/default/lib/rewind/ebin", "_build/default/lib/shop/ebin/shop.beam")

    assert [_, "shop.erl:10:" <> planted] = warnings
    assert planted =~ "The call rewind:transaction"

    File.rename!("#{dir}/_build/default/rel/shop", "#{dir}/release")
    File.rm_rf!("#{dir}/_build")
    refute has_debug_info?("#{dir}/release/lib/shop-1/ebin/shop.beam")

    assert run!(dir, "release/bin/shop") == "seen 1, left 0\n"
  end
end

defmodule MixTest do
  use ExUnit.Case, async: true

  import Project

  defp mix_exs(deps, settings) do
    """
    defmodule Shop.MixProject do
      use Mix.Project
      def project, do: [app: :shop, version: "1.0.0", deps: #{inspect(deps)}] ++ #{settings}
    end
    """
  end

  defp shop(word) do
    """
    defmodule Shop do
      @moduledoc "The shop."
      use Rewind

      def main do
        {:ok, tally} = :tally.start()
        {:ok, agent} = Agent.start(fn -> 0 end)

        Rewind.try do
          Task.await(Task.async(fn -> :tally.bump(tally) end))
          Agent.update(agent, &(&1 + 1))
          throw(:tally.count(tally))
        catch
          seen -> IO.puts("#{word} \#{seen}, left \#{:tally.count(tally) + Agent.get(agent, & &1)}")
        end
      end

      def wrong, do: :rewind.transaction(:no_fun)
    end
    """
  end

  test "a Mix project with a git dependency and an instrumented library" do
    deps = [rewind: [git: rewind()], tally: [git: library()]]
    step = "[compilers: Mix.compilers() ++ [:rewind], test_coverage: [summary: [threshold: 0]]]"
    complete = mix_exs(deps, step <> " ++ [rewind: [deps: [:tally]]]")

    dir =
      new(%{
        "mix.exs" => mix_exs(deps, "[]"),
        "lib/shop.ex" => shop("seen"),
        "lib/prices.ex" => """
        defmodule Prices do
          use Rewind
          def open, do: Rewind.transaction(fn -> length(Rewind.active()) end)
        end
        """,
        "lib/menu.ex" => "defmodule Menu do 1 = Prices.open() end",
        "test/test_helper.exs" => "ExUnit.start()",
        "test/shop_test.exs" => """
        defmodule ShopTest do
          use ExUnit.Case
          test "main", do: assert(ExUnit.CaptureIO.capture_io(&Shop.main/0) == "saw 1, left 0\\n")
          test "docs", do: assert({_, _, _, _, %{"en" => "The shop."}, _, _} = Code.fetch_docs(Shop))
        end
        """
      })

    assert {missing, 1} = run(dir, "mix deps.get && mix compile")
    assert missing =~ "has `use Rewind`, but would not be instrumented"
    assert missing =~ "add `compilers: Mix.compilers() ++ [:rewind]`"

    write(dir, %{"mix.exs" => complete})

    assert run!(dir, "mix do compile --warnings-as-errors + run -e Shop.main") =~
             "seen 1, left 0\n"

    assert run!(dir, "mix run -e Shop.main") == "seen 1, left 0\n"

    edit = ~s[File.write!("lib/shop.ex", #{inspect(shop("saw"))})]
    write(dir, %{"session" => "#{edit}\nrecompile()\nShop.main()\n"})
    assert run!(dir, "iex -S mix < session") =~ "saw 1, left 0\n"

    coverage = run!(dir, "mix test --cover")
    assert coverage =~ ~r/ 8\d\.\d+% \| Shop\b/
    assert coverage =~ ~r/ 0\.00% \| Prices\b/

    warnings =
      dialyze(dir, "_build/test/lib/rewind/ebin", "_build/test/lib/shop/ebin/Elixir.Shop.beam")

    assert [_, "shop.ex:18:" <> planted] = warnings
    assert planted =~ "The call rewind:transaction"

    run!(dir, "mix release --path release")

    write(dir, %{"mix.exs" => mix_exs(deps, step)})
    marked = ~S[IO.inspect({:"$rewind_instrumented", 0} in :tally.module_info(:exports))]
    assert run!(dir, "mix run -e '#{marked}'") =~ ~r/^false$/m

    File.rm_rf!("#{dir}/_build")
    File.rm_rf!("#{dir}/deps")
    refute has_debug_info?("#{dir}/release/lib/shop-1.0.0/ebin/Elixir.Shop.beam")
    assert run!(dir, "release/bin/shop eval Shop.main") == "saw 1, left 0\n"
  end
end

defmodule PackageTest do
  use ExUnit.Case, async: true

  import Project

  test "the source package builds under both tools" do
    tarball = Path.join(root(), List.last(String.split(run!(root(), "make -s package"))))
    {:ok, parts} = :erl_tar.extract(tarball, [:memory])
    parts = Map.new(parts, fn {name, bytes} -> {to_string(name), bytes} end)
    hashed = [parts["VERSION"], parts["metadata.config"], parts["contents.tar.gz"]]
    assert Base.decode16!(parts["CHECKSUM"]) == :crypto.hash(:sha256, hashed)

    dir = new(Map.put(parts, "rebar.config", ~s({deps, [{rewind, {git, "in _checkouts"}}]}.)))
    {:ok, metadata} = :file.consult("#{dir}/metadata.config")

    assert %{"name" => "rewind", "licenses" => ["Apache-2.0"], "files" => files} =
             Map.new(metadata)

    run!(dir, "mkdir -p _checkouts/rewind && tar xzf contents.tar.gz -C _checkouts/rewind")
    assert Enum.reject(files, &File.regular?("#{dir}/_checkouts/rewind/#{&1}")) == []

    write(dir, %{"src/shop.app.src" => ~s({application, shop, [{vsn, "1"}]}.)})
    run!(dir, "rebar3 compile")
    show = "io:write(rewind:transaction(fun() -> length(rewind:active()) end)), halt()."

    assert run!(dir, "erl -noshell -pa _build/default/checkouts/rewind/ebin -eval '#{show}'") ==
             "1"

    # The example names Rewind by the path ../..
    example = "#{dir}/_checkouts/rewind/examples/booking"
    File.mkdir_p!(example)

    for part <- ["mix.exs", "lib"],
        do: File.cp_r!("#{root()}/examples/booking/#{part}", "#{example}/#{part}")

    assert run!(example, "mix run -e Booking.demo") =~ "sold_out\n  8 seats, 1 rooms"
  end

  test "a missing or old cargo gives one message" do
    for {cargo, why} <- [
          {%{}, "there is no cargo on the PATH"},
          {%{"cargo" => "#!/bin/sh\necho cargo 1.9.0"}, "the cargo on the PATH is 1.9"}
        ] do
      bin = new(cargo)
      for name <- Map.keys(cargo), do: File.chmod!("#{bin}/#{name}", 0o755)

      for tool <- ~w(sh dirname sed sort head),
          do: File.ln_s!(System.find_executable(tool), "#{bin}/#{tool}")

      assert {output, 1} = run(root(), "PATH=#{bin} sh scripts/build-nif.sh")
      assert [message] = String.split(output, "\n", trim: true)
      assert message =~ "needs Rust 1.91 or later, but #{why}"
    end
  end
end

defmodule Rewind.MixProject do
  use Mix.Project

  # rebar3 builds the same tree, so the application is described once, in its file.
  {:ok, [{:application, :rewind, app}]} =
    :file.consult(Path.join(__DIR__, "erlang_src/rewind.app.src"))

  @app app

  def project do
    [
      app: :rewind,
      version: to_string(@app[:vsn]),
      description: to_string(@app[:description]),
      elixir: "~> 1.14",
      build_path: "_build/mix",
      erlc_paths: ["erlang_src"],
      # The scripts and the tests use more of OTP than the application does.
      prune_code_paths: false,
      test_paths: ["test/elixir"],
      test_ignore_filters: [&String.contains?(&1, "/support/")],
      compilers: [:rewind_nif, :erlang, :elixir, :rewind, :rewind_twins, :app],
      aliases: ["compile.rewind_nif": &build_nif/1, "compile.rewind_twins": &build_twins/1],
      package: package()
    ]
  end

  def application, do: Keyword.take(@app, [:mod, :registered, :env])

  defp package do
    [
      licenses: Enum.map(@app[:licenses], &to_string/1),
      links: Map.new(@app[:links], fn {name, url} -> {to_string(name), to_string(url)} end),
      build_tools: Enum.map(@app[:build_tools], &to_string/1),
      files: Enum.map(@app[:files], &to_string/1)
    ]
  end

  defp build_nif(_args) do
    case System.cmd("sh", [Path.join(__DIR__, "scripts/build-nif.sh")]) do
      {_, 0} -> Mix.Project.build_structure()
      {_, _} -> exit({:shutdown, 1})
    end

    {:noop, []}
  end

  defp build_twins(_args), do: {Rewind.Twins.write(Mix.Project.compile_path()), []}
end

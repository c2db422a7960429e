defmodule Mix.Tasks.Compile.Rewind do
  @moduledoc """
  Instruments the dependencies that the project names, and marks the debug info of its modules that
  have `use Rewind`, so that they stay instrumented under tools such as `mix test --cover`.

      def project do
        [
          compilers: Mix.compilers() ++ [:rewind],
          rewind: [deps: [:poolboy]]
        ]
      end

  The `.beam` files are replaced in the build directory, so releases have the instrumented code. A
  dependency that is taken off the list gets its own code back.
  """

  use Mix.Task.Compiler

  @recursive true

  @impl true
  @spec run([String.t()]) :: {:ok | :noop, []}
  def run(_args) do
    own = Enum.filter(beams(Mix.Project.compile_path()), &needs_mark?/1)
    Enum.each(own, &replace(&1, :rewind_beam.mark_debug_info(File.read!(&1))))

    theirs = Enum.flat_map(deps(), &beams/1)
    restored = restore(Enum.map(theirs, &original/1))
    due = Enum.reject(theirs, &instrumented?/1)

    for file <- due do
      File.mkdir_p!(Path.dirname(original(file)))
      File.cp!(file, original(file))
    end

    if due != [] do
      Mix.shell().info(
        "Instrumenting #{length(due)} #{if match?([_], due), do: "module", else: "modules"}"
      )
    end

    due
    |> Task.async_stream(&{&1, :rewind_beam.instrument(File.read!(&1))}, timeout: :infinity)
    |> Enum.each(fn
      {:ok, {file, {:ok, beam}}} -> replace(file, beam)
      {:ok, {file, {:error, reason}}} -> Mix.raise(Rewind.Compiler.explain(module(file), reason))
    end)

    {if(own ++ due ++ restored == [], do: :noop, else: :ok), []}
  end

  @impl true
  @spec clean() :: :ok
  def clean do
    restore([])
    :ok
  end

  defp deps do
    case Mix.Project.config()[:rewind] do
      nil ->
        []

      [deps: apps] when is_list(apps) ->
        Enum.map(apps, &dep/1)

      other ->
        Mix.raise("Expected rewind: [deps: [:app, ...]] in mix.exs, got: #{inspect(other)}")
    end
  end

  defp dep(app) do
    if app == :rewind or not Map.has_key?(Mix.Project.deps_paths(), app) do
      Mix.raise(
        "#{inspect(app)} in rewind: [deps: ...] is not a dependency that can be instrumented"
      )
    end

    ebin(app)
  end

  defp ebin(app), do: Path.join([Mix.Project.build_path(), "lib", to_string(app), "ebin"])

  defp beams(directory) do
    case File.ls(directory) do
      {:ok, names} ->
        for name <- names, Path.extname(name) == ".beam", do: Path.join(directory, name)

      {:error, _} ->
        []
    end
  end

  defp module(file), do: String.to_atom(Path.basename(file, ".beam"))

  defp needs_mark?(file) do
    String.starts_with?(Path.basename(file), "Elixir.") and instrumented?(file) and
      not :rewind_beam.has_marked_debug_info(to_charlist(file))
  end

  defp instrumented?(file), do: :rewind_beam.is_instrumented(to_charlist(file))

  # Kept under the version of the transform, so that a new Rewind starts again from the original.
  defp original(file) do
    app = file |> Path.dirname() |> Path.dirname() |> Path.basename()
    Path.join([originals(), transform_version(), app, Path.basename(file)])
  end

  defp originals, do: Path.join(Mix.Project.manifest_path(), "rewind")

  defp transform_version do
    with nil <- Process.get(__MODULE__) do
      ebin = Path.dirname(:code.which(:rewind_transform))
      digests = for file <- Enum.sort(beams(ebin)), do: :beam_lib.md5(to_charlist(file))
      version = Integer.to_string(:erlang.phash2(digests), 36)
      Process.put(__MODULE__, version)
      version
    end
  end

  # Puts back the originals, other than these. One whose dependency has been recompiled is stale.
  defp restore(wanted) do
    kept =
      for version <- entries(originals()), app <- entries(version), file <- beams(app), do: file

    for original <- kept -- wanted do
      file = Path.join(ebin(Path.basename(Path.dirname(original))), Path.basename(original))
      if File.exists?(file) and instrumented?(file), do: replace(file, File.read!(original))
      File.rm!(original)
    end
  end

  defp entries(directory) do
    if File.dir?(directory),
      do: Enum.map(File.ls!(directory), &Path.join(directory, &1)),
      else: []
  end

  # A macro may have loaded the module, and `mix test` goes on in this node.
  defp replace(file, beam) do
    %{mtime: changed} = File.stat!(Path.dirname(file), time: :posix)
    File.write!(file <> ".new", beam)
    File.rename!(file <> ".new", file)
    # Mix takes a newer directory for a new set of modules, and would write the `.app` file again.
    File.touch!(Path.dirname(file), changed)
    {:ok, {module, digest}} = :beam_lib.md5(beam)

    if :erlang.module_loaded(module) and module.module_info(:md5) != digest do
      :code.purge(module)
      :code.delete(module)
    end
  end
end

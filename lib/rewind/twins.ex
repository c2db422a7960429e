defmodule Rewind.Twins do
  @moduledoc false
  # Some of Elixir's modules receive, or run in processes of their own. A twin is an instrumented
  # copy of one under another name, derived from the installed Elixir when Rewind is built.

  @twins %{
    Agent.Server => Rewind.Twin.Agent.Server,
    Node => Rewind.Twin.Node,
    Port => Rewind.Twin.Port,
    Process => Rewind.Twin.Process,
    Task => Rewind.Twin.Task,
    Task.Supervised => Rewind.Twin.Task.Supervised
  }

  @spec of(module) :: module
  for {module, twin} <- @twins do
    def of(unquote(module)), do: unquote(twin)
  end

  @spec call(:rewind_effects.site(), {module, atom, list}) :: term
  def call(_site, {module, function, arguments}), do: apply(of(module), function, arguments)

  @doc "Writes the twins that are missing, or older than the rest of the directory."
  @spec write(Path.t()) :: :ok | :noop
  def write(directory) do
    file = &Path.join(directory, "#{&1}.beam")
    twins = Enum.map(Map.values(@twins), file)
    others = Enum.map(File.ls!(directory), &Path.join(directory, &1)) -- twins

    if Mix.Utils.stale?(Enum.filter(others, &(Path.extname(&1) == ".beam")), twins) do
      Enum.each(@twins, fn {module, twin} -> File.write!(file.(twin), derive(module)) end)
    else
      :noop
    end
  end

  defp derive(module) do
    {^module, original, _} = :code.get_object_code(module)

    with {:ok, forms} <- :rewind_beam.forms(original),
         {:ok, beam} <- :rewind_beam.compile(Enum.flat_map(forms, &adapt/1), []) do
      beam
    else
      {:error, reason} -> Mix.raise(Rewind.Compiler.explain(module, reason))
    end
  end

  defp adapt({:attribute, anno, :module, module}), do: [{:attribute, anno, :module, of(module)}]
  defp adapt({:attribute, _, kind, _}) when kind in [:spec, :callback], do: []
  defp adapt(form), do: [redirect(form)]

  # Only the code to run changes. Structs, exit reasons and reports keep Elixir's names.
  defp redirect({:call, anno, {:remote, at, {:atom, _, Task.Supervised}, function}, arguments}) do
    {:call, anno, {:remote, at, {:atom, at, of(Task.Supervised)}, function}, redirect(arguments)}
  end

  defp redirect(
         {:call, anno, {:remote, _, _, {:atom, _, name}} = spawn,
          [{:atom, at, Task.Supervised} | rest]}
       )
       when name in [:spawn, :spawn_link, :spawn_opt] do
    {:call, anno, spawn, [{:atom, at, of(Task.Supervised)} | redirect(rest)]}
  end

  defp redirect(node) when is_tuple(node), do: List.to_tuple(redirect(Tuple.to_list(node)))
  defp redirect([head | tail]), do: [redirect(head) | redirect(tail)]
  defp redirect(leaf), do: leaf
end

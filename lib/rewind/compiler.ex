defmodule Rewind.Compiler do
  @moduledoc false
  # What `use Rewind` does. Elixir compiles the module as written but does not load it; the
  # instrumented module is loaded in its place. The file that Elixir writes refuses to load until
  # `Mix.Tasks.Compile.Rewind` has replaced it too.

  @step "add `compilers: Mix.compilers() ++ [:rewind]` to `project/0` in mix.exs"

  @spec prepare(Macro.Env.t(), keyword) :: :ok
  def prepare(%{module: module} = env, options) do
    if in_mix_build?(env) and not has_mix_step?() do
      fail(env, "#{inspect(module)} has `use Rewind`, but would not be instrumented: #{@step}")
    end

    unless Module.has_attribute?(module, :rewind) do
      Module.register_attribute(module, :rewind, accumulate: true, persist: true)
      Module.put_attribute(module, :before_compile, __MODULE__)
    end

    Module.put_attribute(module, :rewind, attribute(options, env))
  end

  defp attribute(options, env) do
    case options do
      [] -> []
      [safe_try: false] -> []
      [safe_try: true] -> :safe_try
      [safe_try: functions] when is_list(functions) -> {:safe_try, functions}
      _ -> fail(env, "`use Rewind` takes safe_try: true or safe_try: [name: arity]")
    end
  end

  defmacro __before_compile__(%{module: module}) do
    Module.put_attribute(module, :compile, {:debug_info, true})
    Module.put_attribute(module, :compile, {:autoload, false})

    # First, since the other callbacks expect the module to be loaded.
    others = Module.delete_attribute(module, :after_compile) || []

    for callback <- [__MODULE__ | Enum.reverse(others)] do
      Module.put_attribute(module, :after_compile, callback)
    end

    own =
      case Module.delete_attribute(module, :on_load) do
        nil -> :ok
        {name, 0} -> {name, [], []}
      end

    quote generated: true do
      @on_load :__rewind_on_load__
      @doc false
      def __rewind_on_load__ do
        with :ok <- Rewind.Compiler.refuse_to_load(__MODULE__), do: unquote(own)
      end
    end
  end

  @spec __after_compile__(Macro.Env.t(), binary) :: :ok
  def __after_compile__(%{module: module} = env, beam) do
    with {:ok, instrumented} <- :rewind_beam.instrument(beam),
         :ok <- :rewind_instrument.load(module, location(env), instrumented) do
      :ok
    else
      {:error, reason} -> fail(env, explain(module, reason))
    end
  end

  @spec explain(module, :rewind.instrument_error()) :: String.t()
  def explain(module, reason) do
    "Rewind cannot instrument #{inspect(module)}: #{:rewind_instrument.explain(reason)}"
  end

  # Instrumenting turns a call of this into one of `agree_to_load/2`.
  @spec refuse_to_load(module) :: atom
  def refuse_to_load(module) do
    message =
      "#{inspect(module)} has `use Rewind`, but was not instrumented: build it with Mix, and #{@step}\n"

    :io.put_chars(:standard_error, message)
    # An atom that Dialyzer cannot know, or it would take the rest of the module's hook for dead.
    :erlang.binary_to_atom("not_instrumented")
  end

  @spec agree_to_load(:rewind_effects.site(), module) :: :ok
  def agree_to_load(_site, _module), do: :ok

  defp location(env) do
    if in_mix_build?(env),
      do: to_charlist(Path.join(Mix.Project.compile_path(), "#{env.module}.beam")),
      else: []
  end

  defp in_mix_build?(%{file: file}) do
    Path.extname(file) == ".ex" and List.keymember?(Application.started_applications(), :mix, 0) and
      Mix.Project.get() != nil and
      Enum.any?(Mix.Project.config()[:elixirc_paths], fn path ->
        String.starts_with?(file, Path.expand(path) <> "/")
      end)
  end

  defp has_mix_step? do
    :rewind in Enum.drop_while(Mix.Project.config()[:compilers] || [], &(&1 != :elixir))
  end

  @spec fail(Macro.Env.t(), String.t()) :: no_return
  defp fail(env, description) do
    raise CompileError, file: env.file, line: env.line, description: description
  end
end

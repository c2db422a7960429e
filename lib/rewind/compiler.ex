defmodule Rewind.Compiler do
  @moduledoc false
  # What `use Rewind` does. Elixir takes no parse transform, but it passes `@compile` options on to
  # Erlang's compiler, where a core transform can read the debug info and replace the module's code.
  # So the only binary that Elixir ever has is instrumented, whenever and wherever it is loaded.

  @step "add `compilers: Mix.compilers() ++ [:rewind]` to `project/0` in mix.exs"

  @spec prepare(Macro.Env.t(), keyword) :: :ok
  def prepare(%{module: module} = env, options) do
    if in_mix_build?(env) and not has_mix_step?(), do: fail(env, lacks_step(module))

    unless Module.has_attribute?(module, :rewind) do
      Module.register_attribute(module, :rewind, accumulate: true, persist: true)
      Module.put_attribute(module, :compile, debug_info: true, core_transform: __MODULE__)
      Module.put_attribute(module, :after_compile, __MODULE__)
    end

    Module.put_attribute(module, :rewind, attribute(options, env))
  end

  defp attribute(options, env) do
    case options do
      [] -> []
      [safe_try: false] -> []
      [safe_try: true] -> :safe_try
      [safe_try: names] -> if names?(names), do: {:safe_try, names}, else: bad_option(env)
      _ -> bad_option(env)
    end
  end

  defp names?(names), do: Keyword.keyword?(names) and Enum.all?(names, &is_integer(elem(&1, 1)))

  @spec bad_option(Macro.Env.t()) :: no_return
  defp bad_option(env) do
    fail(env, "`use Rewind` takes safe_try: true or safe_try: [name: arity]")
  end

  @spec core_transform(:cerl.c_module(), list) :: :cerl.c_module()
  def core_transform(core, options) do
    module = :cerl.concrete(:cerl.module_name(core))

    # The debug info names this transform too. Whoever stops at Core is not making code to run.
    if :to_core in options or :rewind_beam.is_instrumented_core(core) do
      core
    else
      # An exception would be shown as a fault of Erlang's compiler, so failure is reported later.
      with {:ok, forms} <- forms(module, List.keyfind(options, :debug_info, 0)),
           {:ok, instrumented} <- :rewind_beam.core(forms) do
        instrumented
      else
        {:error, _} -> core
      end
    end
  end

  # A module that the first release has compiled calls this as it is loaded.
  @spec agree_to_load(:rewind_effects.site(), module) :: :ok
  def agree_to_load(_site, _module), do: :ok

  defp forms(module, {:debug_info, {backend, data}}) do
    backend.debug_info(:erlang_v1, module, data, [])
  end

  # Not Elixir, but a tool that compiles debug info which the Mix step has not marked.
  defp forms(module, _), do: refuse(module)

  # Such a tool may not show the compiler's errors.
  @spec refuse(module) :: no_return
  defp refuse(module) do
    :io.put_chars(:standard_error, lacks_step(module) <> "\n")
    exit(:not_instrumented)
  end

  defp lacks_step(module) do
    "#{inspect(module)} has `use Rewind`, but would not be instrumented under tools such as " <>
      "`mix test --cover`: #{@step}"
  end

  @spec __after_compile__(Macro.Env.t(), binary) :: :ok
  def __after_compile__(%{module: module} = env, beam) do
    if :rewind_beam.is_instrumented(beam) do
      :ok
    else
      :code.purge(module)
      :code.delete(module)

      case :rewind_beam.instrument(beam) do
        {:error, reason} ->
          fail(env, explain(module, reason))

        {:ok, _} ->
          fail(env, cannot(module, "the compiler ran no core transform (is :no_copt set?)"))
      end
    end
  end

  @spec explain(module, :rewind.instrument_error()) :: String.t()
  def explain(
        module,
        {:compile, [{_, [{_, :rewind_transform, {:undefined_function, name}} | _]} | _]}
      ) do
    {function, arity} = name
    cannot(module, "safe_try names #{function}/#{arity}, which it does not define as a function")
  end

  def explain(module, reason), do: cannot(module, :rewind_instrument.explain(reason))

  defp cannot(module, why), do: "Rewind cannot instrument #{inspect(module)}: #{why}"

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

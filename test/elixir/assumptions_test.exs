defmodule Rewind.AssumptionsTest do
  use ExUnit.Case

  @compile {:no_warn_undefined, :altered_vm}
  @moduletag timeout: 120_000

  setup_all do
    source = to_charlist(Path.expand("../assumptions/altered_vm.erl", __DIR__))
    {:ok, :altered_vm, beam} = :compile.file(source, [:binary])
    {:module, _} = :code.load_binary(:altered_vm, source, beam)
    :ok
  end

  for {name, _, _, _} <- :rewind_assume_elixir.all() do
    test "#{name} holds" do
      # Under `mix test --cover`, the modules that cover has loaded are judged all the same.
      assumption = List.keyfind(:rewind_assumptions.all(), unquote(name), 0)
      modules = Enum.reject(elem(assumption, 1), &(:code.which(&1) == :cover_compiled))
      assert :rewind_assumptions.judge(put_elem(assumption, 1, modules), 60_000) == :holds
    end
  end

  for {name, renames, modules} <- [
        {:elixir_gen_server, ["$gen_cast": :"$gen_post"], [GenServer, :gen_server]},
        {:elixir_agent, [get: :see], [Agent.Server]},
        {:elixir_registry, [{Registry.Partition, Registry.Component}],
         [Registry, Registry.Supervisor, Registry.Partition]},
        {:elixir_enum, [last: :swap, step: :last, swap: :step], [Range, Enum]}
      ] do
    test "Rewind refuses to run, and says why, where #{name} does not hold" do
      assert_refuses(unquote(name), unquote(renames), unquote(modules))
    end
  end

  test "Rewind refuses to run, and says why, where a task does not run in the twin" do
    assert_refuses(:elixir_task, [], [], """
    Code.put_compiler_option(:ignore_module_conflict, true)

    {:module, twin, beam, _} =
      defmodule Rewind.Twin.Task do
        defdelegate start(fun), to: Task
      end

    :code.purge(twin)
    {:module, _} = :code.load_binary(twin, ~c"twin.beam", beam)
    """)
  end

  defp assert_refuses(name, renames, modules, prelude \\ "") do
    code = """
    #{prelude}
    :logger.remove_handler(:default)
    try do Rewind.check() catch kind, reason -> Exception.format(kind, reason, __STACKTRACE__) end
    """

    start = {:application, :ensure_all_started, [:elixir]}
    {shown, _} = :altered_vm.run(renames, modules, [start, {Code, :eval_string, [code]}])
    assert shown =~ to_string(elem(List.keyfind(:rewind_assumptions.all(), name, 0), 2))
  end
end

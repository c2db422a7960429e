defmodule Rewind.UseTest do
  use ExUnit.Case

  import ExUnit.CaptureIO

  test "a module that is defined in evaluated code is instrumented, each time" do
    {:ok, counter} = Counter.start_link()
    source = "defmodule Typed do use Rewind; def bump(to), do: send(to, {:add, 1}) end"

    for _ <- 1..2 do
      capture_io(:stderr, fn -> Code.eval_string(source) end)
      RewindCase.undo(fn -> apply(Typed, :bump, [counter]) end)
      assert Counter.value(counter) == 0
    end
  end

  test "the code that Elixir itself wrote refuses to load, and names the missing step" do
    [{module, beam}] = Code.compile_string("defmodule Skipped do use Rewind end")

    assert capture_io(:standard_error, fn ->
             assert :code.load_binary(module, [], beam) == {:error, :on_load_failure}
           end) =~ "compilers: Mix.compilers() ++ [:rewind]"
  end

  test "the module's own hooks still run, with the module loaded" do
    defmodule Hooked do
      @after_compile __MODULE__
      use Rewind
      @on_load :loaded
      defp loaded, do: :persistent_term.put(__MODULE__, :loaded)
      def __after_compile__(_, _), do: send(self(), :compiled)
    end

    assert_received :compiled
    assert :persistent_term.get(Hooked) == :loaded
  end

  test "safe_try makes a try a transaction in the functions named" do
    defmodule Safe do
      use Rewind, safe_try: [safe: 1]

      def safe(counter) do
        throw(Counter.add(counter, 1))
      catch
        _ -> Counter.value(counter)
      end

      def unsafe(counter) do
        throw(Counter.add(counter, 1))
      catch
        _ -> Counter.value(counter)
      end
    end

    {:ok, counter} = Counter.start_link()
    assert {Safe.safe(counter), Safe.unsafe(counter)} == {0, 1}
  end

  test "a bad option is a compile error" do
    for {options, message} <- [{"fast: true", ~r/takes safe_try/}, {"safe_try: [f: 1]", ~r"f/1"}] do
      assert_raise CompileError, message, fn ->
        Code.compile_string("defmodule Bad do use Rewind, #{options} end")
      end
    end
  end

  @tag :tmp_dir
  test "instrument/1 takes an Elixir module from its file", %{tmp_dir: dir} do
    source = """
    defmodule Library do
      @compile :debug_info
      def bump(to), do: for(n <- [1, 2], do: GenServer.cast(to, {:add, n}))
    end
    """

    [{module, beam}] = Code.compile_string(source)
    assert Rewind.instrument(module) == {:error, :no_beam_file}
    File.write!(Path.join(dir, "#{module}.beam"), beam)
    {:module, _} = :code.load_abs(to_charlist(Path.join(dir, "#{module}")))
    assert Rewind.instrument(module) == :ok

    {:ok, counter} = Counter.start_link()
    assert RewindCase.undo(fn -> module.bump(counter) && Counter.value(counter) end) == 3
    assert Counter.value(counter) == 0
  end

  test "with Agent.Server instrumented, an Agent from uninstrumented code takes part" do
    on_exit(fn -> {:module, _} = :code.load_file(Agent.Server) end)
    assert Rewind.instrument(Agent.Server) == :ok
    agent = start_supervised!({Agent, fn -> 0 end})
    RewindCase.undo(fn -> Agent.update(agent, &(&1 + 1)) end)
    assert Agent.get(agent, & &1) == 0
  end
end

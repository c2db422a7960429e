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

  test "the code that Elixir itself writes is instrumented, and adds nothing to the interface" do
    source = "defmodule Written do use Rewind; @compile {:debug_info, false}; def f, do: 1 end"
    [{module, beam}] = Code.compile_string(source)
    assert :rewind_beam.is_instrumented(beam)
    assert module.__info__(:functions) == [f: 0]
  end

  @tag :tmp_dir
  test "another file gets the instrumented module at compile time", %{tmp_dir: dir} do
    File.write!("#{dir}/caller.ex", """
    defmodule EarlyCaller do
      require EarlyCallee
      @left EarlyCallee.undo_a_send()
      def left, do: {@left, EarlyCallee.expanded()}
    end
    """)

    File.write!("#{dir}/callee.ex", """
    defmodule EarlyCallee do
      use Rewind
      defmacro expanded, do: undo_a_send()

      def undo_a_send do
        checkpoint = Rewind.check()
        send(self(), :undone)
        Rewind.rollback(checkpoint)
        receive do: (:undone -> :message), after: (0 -> :nothing)
      end
    end
    """)

    files = ["#{dir}/caller.ex", "#{dir}/callee.ex"]

    {:ok, modules, _} =
      Kernel.ParallelCompiler.compile_to_path(files, dir, return_diagnostics: true)

    [_, caller] = Enum.sort(modules)
    assert caller.left() == {:nothing, :nothing}
  end

  @tag :tmp_dir
  test "under cover a module is instrumented, and only what has run counts", %{tmp_dir: dir} do
    [{module, beam}] =
      Code.compile_string("""
      defmodule Covered do
        use Rewind
        def bump(to), do: send(to, {:add, 1})
      end
      """)

    File.write!("#{dir}/#{module}.beam", :rewind_beam.mark_debug_info(beam))
    {:ok, ^module} = :cover.compile_beam(~c"#{dir}/#{module}.beam")

    calls = fn ->
      {:ok, lines} = :cover.analyse(module, :calls, :line)
      for {{_, line}, count} <- lines, line > 0, do: {line, count}
    end

    assert calls.() == [{3, 0}]
    {:ok, counter} = Counter.start_link()
    RewindCase.undo(fn -> module.bump(counter) end)
    assert {Counter.value(counter), calls.()} == {0, [{3, 1}]}
  end

  test "a tool cannot make uninstrumented code of the debug info, and is told the missing step" do
    [{_, beam}] = Code.compile_string("defmodule Unmarked do use Rewind end")
    {:ok, forms} = :rewind_beam.forms(beam)

    assert capture_io(:standard_error, fn -> assert :compile.forms(forms, []) == :error end) =~
             "compilers: Mix.compilers() ++ [:rewind]"
  end

  test "a module that the compiler leaves uninstrumented is an error, and is not left loaded" do
    assert_raise CompileError, ~r/cannot instrument Skipped: .*no_copt/, fn ->
      Code.compile_string("defmodule Skipped do use Rewind; @compile :no_copt end")
    end

    refute :erlang.module_loaded(Skipped)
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
    for {options, message} <- [
          {"fast: true", ~r/takes safe_try/},
          {"safe_try: [:f]", ~r/takes safe_try/},
          {"safe_try: [f: 1]", ~r"Bad: safe_try names f/1, which it does not define"}
        ] do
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

defmodule Rewind.WordingTest do
  use RewindCase

  @causes [:timeout, :max_events, :lost, :nodedown, :dependency, :deadlock]
  @options [:timeout, :max_events, :irreversible, :record, :retries, :isolation, :größe]
  @actions [
    {System, :put_env, 2},
    {:ets, :insert, 2},
    {:call, Bank},
    {:stop, Bank},
    :irreversible
  ]

  defp banner(fun) do
    fun.()
  catch
    :error, reason -> Exception.format_banner(:error, reason, __STACKTRACE__)
  end

  defp explanation(reason) do
    prefix = "** (ErlangError) Erlang error: #{inspect({:rewind, reason})}: "
    assert ["", text] = String.split(banner(fn -> :rewind_error.raise(reason) end), prefix)
    text
  end

  test "Elixir prints every raw error, in its own words" do
    reasons =
      [:not_owner, :closed, :not_resumable, :left_open, :backtrace_depth] ++
        Enum.map(@causes, &{:rolled_back, &1}) ++
        Enum.map(@options, &{:bad_option, &1}) ++ Enum.map(@actions, &{:irreversible, &1})

    for reason <- reasons, do: refute(explanation(reason) =~ ~r/\w:\w|=>|Elixir\.|_transform/)

    assert explanation({:bad_option, :größe}) =~ ":größe is not an option"
    assert explanation({:bad_option, :isolation}) =~ ":causal or :serializable"
    assert explanation({:irreversible, {:call, self()}}) =~ "a call to #{inspect(self())} cannot"

    assert explanation({:irreversible, {System, :put_env, 2}}) ==
             "System.put_env/2 cannot be undone, and a checkpoint has irreversible: :error; " <>
               "move it into Rewind.on_commit/1"
  end

  test "an error out of an ordinary call is an ErlangError" do
    late = fn ->
      Rewind.check(timeout: 1)
      Process.sleep(:infinity)
    end

    assert banner(late) ==
             "** (ErlangError) Erlang error: {:rewind, {:rolled_back, :timeout}}: the checkpoint " <>
               "was rolled back from outside: it was not committed within its timeout"
  end

  test "a bad argument says what is expected" do
    assert_raise ArgumentError, ~r"expected a checkpoint, as Rewind.check/1 returns", fn ->
      Rewind.commit(:none)
    end
  end

  test "lost names the process" do
    {:ok, counter} = GenServer.start(Counter, 0)

    kill = fn ->
      Counter.add(counter, 1)
      Process.exit(counter, :kill)
      Process.sleep(:infinity)
    end

    error = assert_raise Rewind.RolledBackError, fn -> Rewind.transaction(kill) end
    assert {error.cause, error.process} == {:lost, counter}
    assert Exception.message(error) =~ "the process #{inspect(counter)}, which took part"
  end

  describe "the log" do
    setup do
      :ok = :logger.add_handler(__MODULE__, __MODULE__, %{config: self()})
      on_exit(fn -> :logger.remove_handler(__MODULE__) end)
    end

    test "shows an action that is left behind as Elixir writes it" do
      # A new janitor has not logged lately.
      :ok = Supervisor.terminate_child(:rewind_sup, :janitor)
      {:ok, _} = Supervisor.restart_child(:rewind_sup, :janitor)
      undo(&forget/0)
      text = logged("left 1 irreversible")
      assert text =~ "System.delete_env/1 by #{inspect(self())} in Rewind.WordingTest.forget/0"
      assert text =~ "Move them into Rewind.on_commit/1"
    end

    test "shows the exception of a hook as Elixir does" do
      Rewind.transaction(fn -> Rewind.on_commit(fn -> raise "broken" end) end)
      assert logged("hook") =~ "** (RuntimeError) broken"
    end

    test "has the engine's warnings in Elixir's words" do
      Application.put_env(:rewind, :stuck_after, 0)
      on_exit(fn -> Application.delete_env(:rewind, :stuck_after) end)
      me = self()
      checkpoint = Rewind.check()
      sender = spawn(fn -> send(me, :held) end)
      text = logged("looks stuck")
      Rewind.rollback(checkpoint)
      assert text =~ "its owner #{inspect(me)} is not"
      assert text =~ "from #{inspect(sender)} is held"
      assert text =~ "use Rewind.recv/1"
    end

    test "has advice that can be typed" do
      assert :rewind_words.translate(:elixir, "rewind:resolve('a@b.c', commit)") ==
               ~c[Rewind.resolve(:"a@b.c", :commit)]
    end
  end

  defp forget, do: System.delete_env("REWIND_NEVER_SET")

  defp logged(part) do
    text = Plain.expect(:logged)
    if text =~ part, do: text, else: logged(part)
  end

  def log(event, %{config: test}) do
    text = :logger_formatter.format(event, %{template: [:msg], single_line: false})
    Plain.tell(test, {:logged, IO.chardata_to_string(text)})
  end
end

defmodule Rewind.StandardTest do
  use RewindCase

  setup do
    {:ok, counter} = Counter.start_link()
    {:ok, agent} = Agent.start_link(fn -> [] end)
    %{counter: counter, agent: agent}
  end

  test "a transaction over a Task, a GenServer and an Agent leaves no trace", context do
    %{counter: counter, agent: agent} = context
    before = traces()

    {:failed, task} =
      catch_throw(
        Rewind.transaction(fn ->
          task = Task.async(fn -> Counter.add(counter, 5) end)
          5 = Task.await(task)
          Agent.update(agent, &[:added | &1])
          throw({:failed, task})
        end)
      )

    refute Process.alive?(task.pid)
    assert {Counter.value(counter), Agent.get(agent, & &1)} == {0, []}
    assert traces() == before
  end

  defp traces do
    keys = [:registered_name, :trap_exit, :links, :monitors, :messages]
    Keyword.update!(Process.info(self(), keys), :links, &Enum.sort/1)
  end

  describe "GenServer" do
    test "calls, casts, replies and sends are undone, or kept", %{counter: counter} do
      work = fn ->
        GenServer.cast(counter, {:add, 10})
        send(counter, {:add, 100})
        :replied = GenServer.call(counter, :later, :infinity)
        Counter.add(counter, 1000)
      end

      assert undo(work) == 1111
      assert Rewind.transaction(work) == 1111
      assert Counter.value(counter) == 1111
    end

    test "abcast and multi_call are undone" do
      {:ok, _} = Counter.start_link(name: :everywhere)

      assert undo(fn ->
               GenServer.abcast(:everywhere, {:add, 1})
               GenServer.multi_call(:everywhere, {:add, 2})
             end) == {[{node(), 3}], []}

      assert Counter.value(:everywhere) == 0
    end

    test "a start and a stop are undone", %{counter: counter} do
      {:ok, started} = undo(fn -> GenServer.stop(counter) && Counter.start_link(name: :fresh) end)
      assert {Process.alive?(started), Process.whereis(:fresh)} == {false, nil}
      assert Counter.value(counter) == 0
    end
  end

  describe "Agent" do
    test "every form of update is undone", %{agent: agent} do
      assert undo(fn ->
               Agent.update(agent, &[1 | &1], 10_000)
               Agent.update(agent, Kernel, :++, [[2]])
               Agent.cast(agent, &[3 | &1])
               Agent.cast(agent, Kernel, :++, [[4]])
               Agent.get_and_update(agent, &{:ok, [5 | &1]})
               Agent.get(agent, Enum, :sort, [], :infinity)
             end) == [1, 2, 3, 4, 5]

      assert Agent.get(agent, & &1) == []
    end

    test "a start and a stop are undone", %{agent: agent} do
      {:ok, started} =
        undo(fn -> Agent.stop(agent) && Agent.start(Map, :new, [], name: :made) end)

      refute Process.alive?(started)
      assert Agent.get(agent, & &1) == []
    end

    test "one that was started here understands Elixir's own client", %{agent: agent} do
      undo(fn -> {:ok, :ok} = Plain.run({Agent, :update, [agent, &[1 | &1]]}) end)
      assert Plain.run({Agent, :get, [agent, & &1]}) == {:ok, []}
    end
  end

  describe "Task" do
    test "async_stream is undone, or kept", %{counter: counter} do
      work = fn ->
        1..20
        |> Task.async_stream(&(Counter.add(counter, &1) && &1), max_concurrency: 4)
        |> Enum.map(fn {:ok, n} -> n end)
      end

      assert undo(work) == Enum.to_list(1..20)
      assert Counter.value(counter) == 0
      assert Rewind.transaction(work) == Enum.to_list(1..20)
      assert Counter.value(counter) == 210
    end

    test "await_many, yield, yield_many and shutdown take part", %{counter: counter} do
      add = fn -> Task.async(fn -> Counter.add(counter, 1) && :added end) end

      assert undo(fn ->
               [:added, :added] = Task.await_many([add.(), add.()])
               {:ok, :added} = Task.yield(add.(), :infinity)
               [{_, {:ok, :added}}] = Task.yield_many([add.()], :infinity)
               nil = Task.shutdown(Task.async(fn -> Process.sleep(:infinity) end), :brutal_kill)
               Counter.value(counter)
             end) == 4

      assert Counter.value(counter) == 0
      assert Process.info(self(), :messages) == {:messages, []}
    end

    test "one that is still running is gone after the rollback" do
      {task, {:ok, pid}} =
        undo(fn ->
          {Task.async(Process, :sleep, [:infinity]),
           Task.start_link(fn -> Process.sleep(:infinity) end)}
        end)

      refute Process.alive?(task.pid) or Process.alive?(pid)
    end

    test "a crash reaches a caller that traps exits, and is undone", %{counter: counter} do
      Process.flag(:trap_exit, true)
      crash = fn -> Counter.add(counter, 1) && exit(:crashed) end
      reason = catch_exit(Rewind.transaction(fn -> Task.await(Task.async(crash)) end))
      assert {:crashed, {Task, :await, [%Task{}, 5000]}} = reason
      assert Counter.value(counter) == 0
      assert Process.info(self(), :messages) == {:messages, []}
    end

    test "when idle it has Elixir's struct and callers, and works with Elixir's own await" do
      task = Task.async(fn -> Process.get(:"$callers") end)
      assert %Task{owner: owner, mfa: {:erlang, :apply, 2}} = task
      assert Plain.run({Task, :await, [task]}) == {:ok, [owner]}
    end

    test "the awaited reply of a supervised one is not delivered again" do
      {:ok, supervisor} = Task.Supervisor.start_link()
      quote = fn -> Task.await(Task.Supervisor.async_nolink(supervisor, fn -> :quote end)) end
      assert undo(quote) == :quote
      assert receive(do: (message -> message), after: (0 -> :none)) == :none
    end

    test "one under a Task.Supervisor is reported as irreversible" do
      {:ok, supervisor} = Task.Supervisor.start_link()
      work = fn -> Task.await(Task.Supervisor.async(supervisor, fn -> :done end)) end
      assert Rewind.transaction(work) == :done

      assert_raise Rewind.IrreversibleError, fn ->
        Rewind.transaction(work, irreversible: :error)
      end
    end
  end

  test "what Process changes is undone", %{counter: counter} do
    before = traces()

    {timer, child} =
      undo(fn ->
        Process.register(self(), :renamed)
        Process.flag(:trap_exit, true)
        Process.put(:key, :value)
        Process.monitor(counter)
        Process.send(counter, {:add, 1}, [])
        Process.unlink(counter)

        {Process.send_after(counter, {:add, 1}, 60_000),
         Process.spawn(fn -> Process.sleep(:infinity) end, [:link])}
      end)

    assert traces() == before

    assert {Process.read_timer(timer), Process.alive?(child), Process.get(:key)} ==
             {false, false, nil}

    assert Counter.value(counter) == 0
  end

  describe "Registry" do
    setup do
      start_supervised!({Registry, keys: :unique, name: Names})
      start_supervised!({Registry, keys: :duplicate, name: Topics})
      :ok
    end

    test "a server is called and cast to by its name" do
      name = {:via, Registry, {Names, :old}}
      {:ok, _} = Counter.start_link(name: name)
      assert undo(fn -> {GenServer.cast(name, {:add, 1}), Counter.add(name, 1)} end) == {:ok, 2}
      assert Counter.value(name) == 0
    end

    test "the name of an undone server is free" do
      for start <- [&Counter.start_link/1, &Agent.start(fn -> 0 end, &1)] do
        {:ok, _} = undo(fn -> start.(name: {:via, Registry, {Names, :new}}) end)
        assert Registry.count(Names) == 0
      end
    end

    test "an undone server that is not instrumented is gone too" do
      {:ok, pid} =
        undo(fn -> GenServer.start(Plain, 0, name: {:via, Registry, {Names, :new}}) end)

      refute Process.alive?(pid)
      Plain.until(fn -> Registry.count(Names) == 0 end)
    end

    test "a process's own entries are put back" do
      {:ok, _} = Registry.register(Names, :kept, 1)
      {:ok, _} = Registry.register(Topics, :news, :a)
      {:ok, _} = Registry.register(Topics, :news, :b)

      undo(fn ->
        {2, 1} = Registry.update_value(Names, :kept, &(&1 + 1))
        Registry.unregister(Names, :kept)
        {:ok, _} = Registry.register(Names, :added, 0)
        Registry.unregister_match(Topics, :news, :a)
        {:ok, _} = Registry.register(Topics, :news, :c)
      end)

      assert {Registry.lookup(Names, :kept), Registry.count(Names)} == {[{self(), 1}], 1}
      assert Enum.sort(Registry.values(Topics, :news, self())) == [:a, :b]
    end
  end

  describe "loops" do
    test "calls under for and any Enum function are undone", %{counter: counter} do
      assert undo(fn ->
               for n <- 1..3, into: %{}, do: {n, Counter.add(counter, 1)}
               Enum.filter([1, 2], &Counter.add(counter, &1))
               Enum.group_by(Stream.map([4], & &1), &Counter.add(counter, &1))
               Counter.value(counter)
             end) == 10

      assert Counter.value(counter) == 0
    end

    test "a receive under for, each, map and reduce is a restore point" do
      echo = fn _ ->
        receive do
          {from, word} -> send(from, {:echo, word})
        end
      end

      loops = [
        fn -> for n <- 1..2, m <- [n], do: echo.(m) end,
        fn -> for n <- [1, 2], do: echo.(n) end,
        fn -> Enum.each(%{a: 1, b: 2}, echo) end,
        fn -> Enum.map(2..1//-1, echo) end,
        fn -> Enum.reduce([1, 2], nil, fn n, _ -> echo.(n) end) end
      ]

      for loop <- loops do
        {pid, monitor} = spawn_monitor(loop)

        ask = fn ->
          for word <- [:one, :two] do
            send(pid, {self(), word})
            assert_receive {:echo, ^word}
          end
        end

        undo(ask)
        ask.()
        assert_receive {:DOWN, ^monitor, _, _, :normal}
      end
    end
  end

  # Each call is made as written, and so redirected, and again through uninstrumented code.
  defmacrop assert_same({{:., _, [module, function]}, _, arguments} = call) do
    quote do
      assert Plain.outcome(fn -> unquote(call) end) ==
               Plain.run({unquote(module), unquote(function), unquote(arguments)})
    end
  end

  test "idle calls return and fail as Elixir's own do", %{counter: counter, agent: agent} do
    silent = spawn_link(fn -> Process.sleep(:infinity) end)
    pair = &{&1, &2}
    assert_same(GenServer.call(:nobody, :value))
    assert_same(GenServer.call(self(), :value))
    assert_same(GenServer.call(silent, :value, 0))
    assert_same(GenServer.call(counter, :value, -1))
    assert_same(GenServer.call({:global, :nobody}, :value))
    assert_same(GenServer.cast(:nobody, :value))
    assert_same(GenServer.stop(:nobody))
    assert_same(GenServer.start(Counter, 0, name: "bad"))
    assert_same(Agent.get(agent, Process.get(:unset, :no_fun)))
    assert_same(Agent.get(:nobody, &Function.identity/1))
    assert_same(Agent.update(:nobody, Kernel, :++, [[]]))
    assert_same(Agent.start(Kernel, :exit, [:refused]))
    assert_same(Process.register(self(), :init))
    assert_same(Task.await(%Task{owner: silent, pid: silent, ref: nil, mfa: nil}))

    for items <- [[], [3, 1], 1..0//1, 9..1//-3, Map.new(1..40, &{&1, 0}), MapSet.new([1]), :bad] do
      assert_same(Enum.map(items, &List.wrap/1))
      assert_same(Enum.each(items, &throw/1))
      assert_same(Enum.reduce(items, :first, pair))
    end
  end
end

defmodule EndedTest do
  use RewindCase

  defp stop(pid) do
    monitor = Process.monitor(pid)
    GenServer.stop(pid)
    receive do: ({:DOWN, ^monitor, _, _, _} -> :ok)
  end

  defp registry(keys) do
    name = :"ended_#{System.unique_integer([:positive])}"
    start_supervised!({Registry, keys: keys, name: name})
    name
  end

  test "Process and GenServer do not find a process that has ended" do
    {:ok, pid} = GenServer.start(Counter, 0, name: EndedTest.Name)

    look = fn ->
      stop(pid)

      [Process.alive?(pid), pid in Process.list(), EndedTest.Name in Process.registered()] ++
        [Process.info(pid), Process.info(pid, :status), Process.info(pid, :registered_name)] ++
        [Process.whereis(EndedTest.Name), GenServer.whereis(EndedTest.Name)]
    end

    undone = undo(look)
    assert Process.whereis(EndedTest.Name) == pid
    assert undone == look.()
  end

  test "a transaction that is run again finds its key in a registry free" do
    registry = registry(:unique)
    {:ok, counter} = Counter.start_link()
    test = self()

    for key <- 1..20 do
      neighbour =
        spawn_link(fn ->
          undo(fn ->
            Counter.add(counter, 1)
            Plain.tell(test, {:engaged, key})
            Plain.expect(:fail)
          end)
        end)

      Plain.expect(:engaged)

      start = fn ->
        seen = Counter.value(counter)
        started = Agent.start(fn -> seen end, name: {:via, Registry, {registry, key}})
        if seen == 1, do: Plain.tell(neighbour, {:fail, key})
        started
      end

      assert {:ok, agent} = Rewind.transaction(start)
      assert Agent.get(agent, & &1) == 0
      stop(agent)
    end
  end

  test "a server is started again under each kind of name" do
    registry = registry(:unique)

    for name <- [EndedTest.Again, {:global, :again}, {:via, Registry, {registry, :key, :value}}] do
      {:ok, old} = GenServer.start(Counter, 1, name: name)

      restart = fn ->
        stop(old)
        nil = GenServer.whereis(name)
        {:ok, _} = GenServer.start(Counter, 2, name: name)
        Counter.value(name)
      end

      entries = Registry.lookup(registry, :key)
      assert undo(restart) == 2
      assert {GenServer.whereis(name), Registry.lookup(registry, :key)} == {old, entries}
      assert Rewind.transaction(restart) == 2
      assert Counter.value(name) == 2
      stop(GenServer.whereis(name))
    end
  end

  test "a registry has no entries of a process that has ended" do
    by_key = if Version.match?(System.version(), ">= 1.19.0"), do: [{:duplicate, :key}], else: []

    for keys <- [:unique, :duplicate | by_key] do
      registry = registry(keys)
      {:ok, agent} = Agent.start(fn -> Registry.register(registry, :key, :old) end)
      all = [{{:_, :_, :"$1"}, [], [:"$1"]}]

      look = fn ->
        Registry.dispatch(registry, :key, &Process.put(:dispatched, &1))

        [Registry.lookup(registry, :key), Registry.match(registry, :key, :_)] ++
          [Registry.keys(registry, agent), Registry.select(registry, all)] ++
          [Registry.count(registry), Registry.count_match(registry, :key, :_)] ++
          [Process.delete(:dispatched)]
      end

      before = look.()

      assert undo(fn ->
               stop(agent)
               gone = look.()
               {:ok, _} = Registry.register(registry, :key, :new)
               select = &Registry.select(registry, [{{:_, &1, :"$1"}, [], [:"$1"]}])
               {gone, Enum.map([:_, :"$2", self(), agent], select)}
             end) == {[[], [], [], [], 0, 0, nil], [[:new], [:new], [:new], []]}

      assert look.() == before
      stop(agent)
    end
  end

  test "Process.info counts speculative messages" do
    assert undo(fn ->
             send(self(), :hello)
             Process.info(self(), :messages)
           end) == {:messages, [:hello]}
  end

  test "irreversible gives the value of a fun that ends in a speculative receive" do
    test = self()

    reader =
      spawn(fn ->
        Plain.tell(test, {:read, {:value, Rewind.irreversible(fn -> receive do: (n -> n) end)}})
      end)

    Rewind.transaction(fn ->
      send(reader, 1)
      assert Plain.expect(:read) == {:value, 1}
    end)
  end

  @tag :capture_log
  test "the start of a partition supervisor is undone" do
    options = [child_spec: {Agent, fn -> 0 end}, name: EndedTest.Partitions]
    {:ok, pid} = undo(fn -> PartitionSupervisor.start_link(options) end)
    refute Process.alive?(pid)
  end

  test "siblings of reported calls are refused" do
    {:ok, device} = StringIO.open("line\n")
    options = [child_spec: {Agent, fn -> 0 end}, name: EndedTest.Refusing]
    partitions = start_supervised!({PartitionSupervisor, options})

    for action <- [
          fn -> IO.puts(device, "text") end,
          fn -> IO.binwrite(device, "text") end,
          fn -> IO.gets(device, "") end,
          fn -> File.close(device) end,
          fn -> PartitionSupervisor.stop(partitions) end
        ] do
      assert_raise Rewind.IrreversibleError, fn ->
        Rewind.transaction(action, irreversible: :error)
      end
    end

    assert Rewind.transaction(fn -> IO.write(:stdio, "") end, irreversible: :error) == :ok
  end
end

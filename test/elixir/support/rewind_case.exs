defmodule Counter do
  use Rewind
  use GenServer

  def start_link(options \\ []), do: GenServer.start_link(__MODULE__, 0, options)
  def add(counter, amount), do: GenServer.call(counter, {:add, amount})
  def value(counter), do: GenServer.call(counter, :value)

  @impl true
  def init(count), do: {:ok, count}

  @impl true
  def handle_call({:add, amount}, _from, count), do: {:reply, count + amount, count + amount}
  def handle_call(:value, _from, count), do: {:reply, count, count}

  def handle_call(:later, from, count) do
    GenServer.reply(from, :replied)
    {:noreply, count + 1}
  end

  @impl true
  def handle_cast({:add, amount}, count), do: {:noreply, count + amount}

  @impl true
  def handle_info({:add, amount}, count), do: {:noreply, count + amount}
end

# Not instrumented, so what it does is out of Rewind's sight.
defmodule Plain do
  use GenServer

  @impl true
  def init(state), do: {:ok, state}

  def tell(to, message), do: send(to, message)

  def expect(tag) do
    receive do
      {^tag, value} -> value
    after
      20_000 -> raise "never received #{inspect(tag)}"
    end
  end

  def run({module, function, arguments}),
    do: outcome(fn -> apply(module, function, arguments) end)

  def outcome(fun) do
    {:ok, fun.()}
  catch
    kind, reason -> {kind, Exception.normalize(kind, reason, __STACKTRACE__)}
  end

  def until(condition, tries \\ 4000) do
    cond do
      condition.() -> :ok
      tries == 0 -> raise "never came true"
      true -> Process.sleep(5) && until(condition, tries - 1)
    end
  end
end

defmodule RewindCase do
  use ExUnit.CaseTemplate

  using do
    quote do
      use Rewind
      import RewindCase, only: [undo: 1]
    end
  end

  setup do
    on_exit(fn ->
      Plain.until(fn -> match?(%{checkpoints: 0, events: 0, held: 0}, Rewind.stats()) end)
    end)
  end

  @doc "Runs the fun in a transaction that is rolled back, and gives its value."
  def undo(fun) do
    {:error, value} = Rewind.transaction(fn -> {:error, fun.()} end, rollback_on_error: true)
    value
  end
end

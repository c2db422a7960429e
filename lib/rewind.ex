defmodule Rewind do
  @moduledoc """
  An undo for BEAM processes.

  A process takes a checkpoint, talks to other processes, and then commits, or rolls back itself
  and everything that it influenced. The processes that take part run *instrumented* code: modules
  with `use Rewind`, in a project with `compilers: Mix.compilers() ++ [:rewind]`.

      iex> {:ok, agent} = Agent.start_link(fn -> 100 end)
      iex> Rewind.try do
      ...>   Agent.update(agent, &(&1 - 30))
      ...>   raise "declined"
      ...> rescue
      ...>   RuntimeError -> Agent.get(agent, & &1)
      ...> end
      100

  What a caller must not count on:

    * Rewind does not see what uninstrumented code does. A send or a database write made there is
      not undone, and happens again when a step is replayed. Use `on_commit/1`.
    * An `Agent` that uninstrumented code has started is an outsider, and is not taken back.
    * A message to an outsider is held until it is stable, so waiting for the answer to one blocks.
      Use `irreversible/1`.
    * Only the process that opened a checkpoint may close it.
    * Concurrent transactions see each other's state unless they are `:serializable`, and nothing
      is durable.

  These functions raise `Rewind.RolledBackError`, `Rewind.IrreversibleError` and `Rewind.UsageError`.
  """

  import Kernel, except: [send: 2, spawn: 1]

  @type checkpoint :: :rewind.checkpoint()

  # Quoted, since the formatters of Elixir 1.14 and 1.15 each undo the other's way to write it.
  @typedoc "A function of no arguments."
  @type thunk(value) :: unquote(Code.string_to_quoted!("(-> value)"))

  @typedoc """
  `:timeout` is the milliseconds until the commit (default `:infinity`), and `:max_events` bounds the
  history that is kept (default 1,000,000). `:label` shows in `info/1`. With `irreversible: :error`,
  an action that cannot be undone raises instead of happening.

  A transaction also takes `:retries` (after an exception, default 0), `rollback_on_error: true` (also
  roll back when the value is `:error` or `{:error, _}`, and return it), and `:isolation`, which is
  `:causal` or `:serializable`. Any other option of the Erlang module `:rewind` works too.
  """
  @type options :: keyword()

  @doc """
  Instruments the module, and requires `Rewind`.

  With `safe_try: true`, the body of each `try` that has a `rescue` or `catch` is a transaction, and
  with `safe_try: [name: arity]` those in the functions named are.
  """
  defmacro __using__(options) do
    quote do
      require Rewind
      Rewind.Compiler.prepare(__ENV__, unquote(options))
    end
  end

  @doc """
  Runs `fun` under a checkpoint, commits, and returns its value. On a raise, throw or exit it rolls
  back, and passes that on.

  `fun` is run again if state that it saw is undone.

      iex> {:ok, agent} = Agent.start_link(fn -> [] end)
      iex> Rewind.transaction(fn -> Agent.update(agent, &[:kept | &1]) end)
      :ok
      iex> Rewind.transaction(
      ...>   fn ->
      ...>     Agent.update(agent, &[:undone | &1])
      ...>     {:error, :full}
      ...>   end,
      ...>   rollback_on_error: true
      ...> )
      {:error, :full}
      iex> Agent.get(agent, & &1)
      [:kept]
  """
  @spec transaction(thunk(value), options) :: value when value: term
  def transaction(fun, options \\ [])

  def transaction(fun, options) when is_function(fun, 0) do
    options = to_map(options)
    named(fn -> :rewind.transaction(fun, options) end)
  end

  def transaction(_other, _options) do
    raise ArgumentError,
          "Rewind.transaction/2 takes a function of no arguments. A do block given to it has " <>
            "run outside any transaction: the block form is Rewind.try/2"
  end

  @doc """
  A `try` whose body is a transaction. `rescue` and `catch` run after the rollback, and `else` after
  the commit. The options are those of `transaction/2`.

      iex> Rewind.try timeout: 5000 do
      ...>   send(self(), :undone)
      ...>   throw(:stop)
      ...> catch
      ...>   :stop -> Rewind.recv(0)
      ...> end
      :timeout
  """
  defmacro try(options \\ [], blocks) do
    unless Keyword.keyword?(blocks) and Keyword.has_key?(blocks, :do) do
      raise ArgumentError, "Rewind.try/2 takes a do block, as try does"
    end

    {clauses, inline} = Keyword.split(blocks, [:rescue, :catch, :else, :after])
    {body, inline} = Keyword.pop!(inline, :do)
    options = if inline == [], do: options, else: quote(do: unquote(inline) ++ unquote(options))
    run = quote do: Rewind.transaction(fn -> unquote(body) end, unquote(options))
    if clauses == [], do: run, else: {:try, [line: __CALLER__.line], [[{:do, run} | clauses]]}
  end

  @doc """
  A transaction that calls `handler` with the kind, reason and stack trace after the rollback.

      iex> Rewind.try_catch(fn -> exit(:no) end, fn kind, reason, _stack -> {kind, reason} end)
      {:exit, :no}
  """
  @spec try_catch(thunk(value), (:error | :exit | :throw, term, Exception.stacktrace() -> other)) ::
          value | other
        when value: term, other: term
  def try_catch(fun, handler) when is_function(fun, 0) and is_function(handler, 3) do
    :rewind_stack.attempt(fn -> transaction(fun) end, handler)
  end

  @doc """
  Opens a checkpoint. Checkpoints nest, and may be closed in any order.

      iex> checkpoint = Rewind.check(label: :import)
      iex> Map.take(Rewind.info(checkpoint), [:label, :status])
      %{label: :import, status: :open}
      iex> Rewind.commit(checkpoint)
      :ok
  """
  @spec check(options) :: checkpoint
  def check(options \\ []) do
    options = to_map(options)
    named(fn -> :rewind.check(options) end)
  end

  @doc """
  Closes a checkpoint. It is delayed for as long as another checkpoint could undo the commit.
  """
  @spec commit(checkpoint) :: :ok
  def commit(checkpoint), do: named(fn -> :rewind.commit(checkpoint) end)

  @doc """
  Undoes everything since the check, and carries on after this call. The caller's variables stand.

      iex> checkpoint = Rewind.check()
      iex> Process.put(:draft, 1)
      iex> Rewind.rollback(checkpoint)
      iex> Process.get(:draft)
      nil
  """
  @spec rollback(checkpoint) :: :ok
  def rollback(checkpoint), do: named(fn -> :rewind.rollback(checkpoint) end)

  @doc """
  Undoes everything since the check, and resumes at the check, which returns a fresh checkpoint.
  """
  @spec restart(checkpoint) :: no_return
  def restart(checkpoint) do
    :rewind.restart(checkpoint)
  catch
    :error, {:rewind, _} = reason -> raise_named(:error, reason, __STACKTRACE__)
  end

  @doc """
  Runs `fun` once, when the present step is stable: at once if it is already, and never if it is
  undone. Hooks run outside any checkpoint, in no particular process.

      iex> me = self()
      iex> Rewind.transaction(fn -> Rewind.on_commit(fn -> send(me, :shipped) end) end)
      iex> Rewind.recv(5000)
      {:ok, :shipped}
  """
  @spec on_commit(thunk(term)) :: :ok
  def on_commit(fun), do: named(fn -> :rewind.on_commit(fun) end)

  @doc "Runs `fun` once if the present step is undone, newest first, even if the caller is killed."
  @spec on_rollback(thunk(term)) :: :ok
  def on_rollback(fun), do: named(fn -> :rewind.on_rollback(fun) end)

  @doc "Runs `fun` now, with its sends unheld and untracked, and reports that in `info/1`."
  @spec irreversible(thunk(value)) :: value when value: term
  defdelegate irreversible(fun), to: :rewind

  @doc "`Kernel.send/2`, for uninstrumented callers such as IEx."
  @spec send(Process.dest(), message) :: message when message: term
  defdelegate send(to, message), to: :rewind

  @doc "`Kernel.spawn/1`, for uninstrumented callers."
  @spec spawn(thunk(term)) :: pid
  defdelegate spawn(fun), to: :rewind

  @doc "`GenServer.call/3`, for uninstrumented callers."
  @spec call(GenServer.server(), term, timeout) :: term
  defdelegate call(server, request, timeout \\ 5000), to: :rewind

  @doc "`GenServer.cast/2`, for uninstrumented callers."
  @spec cast(GenServer.server(), term) :: :ok
  defdelegate cast(server, request), to: :rewind

  @doc "Receives the next message, for uninstrumented callers."
  @spec recv(timeout) :: {:ok, term} | :timeout
  defdelegate recv(timeout), to: :rewind

  @doc """
  The unsettled checkpoints that could undo the caller's present state, oldest first.

      iex> Rewind.transaction(fn -> length(Rewind.active()) end)
      1
      iex> Rewind.active()
      []
  """
  @spec active() :: [checkpoint]
  defdelegate active(), to: :rewind

  @doc "The state of a checkpoint. Any process may ask."
  @spec info(checkpoint) :: :rewind.info()
  defdelegate info(checkpoint), to: :rewind

  @doc "The steps that a rollback of the checkpoint would undo, in a causal order."
  @spec history(checkpoint) :: [:rewind.event()]
  defdelegate history(checkpoint), to: :rewind

  @doc "Gauges and totals for the whole node."
  @spec stats() :: :rewind.stats()
  defdelegate stats(), to: :rewind

  @doc """
  Decides by hand the commits that this node is in doubt about because it has lost `node`, and
  returns how many there were. Use it only when `node` is gone for good.
  """
  @spec resolve(node(), :commit | :rollback) :: non_neg_integer()
  defdelegate resolve(node, outcome), to: :rewind

  @doc """
  Instruments a compiled module from its debug info, and reloads it. Its running `GenServer`s become
  managed.

      iex> Rewind.instrument(:lists)
      {:error, :sticky}
  """
  @spec instrument(module) :: :ok | {:error, :rewind.instrument_error()}
  defdelegate instrument(module), to: :rewind

  # The first of two equal keys counts, as in `Keyword.get/2`.
  defp to_map(options) do
    if Keyword.keyword?(options) do
      :maps.from_list(:lists.reverse(options))
    else
      raise ArgumentError, "expected the options to be a keyword list, got: #{inspect(options)}"
    end
  end

  # A `try` here would be an uninstrumented frame, under which nothing is resumable.
  defp named(fun), do: :rewind_stack.attempt(fun, &raise_named/3)

  @spec raise_named(:error | :exit | :throw, term, Exception.stacktrace()) :: no_return
  defp raise_named(:error, {:rewind, reason}, stack) do
    # The Erlang explanation would repeat the exception's message.
    own = for entry <- stack, not match?({:rewind_error, _, _, _}, entry), do: entry
    reraise exception(reason, stack), own
  end

  defp raise_named(kind, reason, stack), do: :erlang.raise(kind, reason, stack)

  defp exception({:rolled_back, cause}, stack) do
    process = with :none <- :rewind_error.lost_process(stack), do: nil
    %Rewind.RolledBackError{cause: cause, process: process}
  end

  defp exception({:irreversible, action}, _), do: %Rewind.IrreversibleError{action: action}
  defp exception(reason, _), do: %Rewind.UsageError{reason: reason}
end

defmodule Rewind.Standard.Agent do
  @moduledoc false
  # Stands in for `Agent` in instrumented code. Arguments that it would reject go to `Agent` itself.

  alias Rewind.Standard.GenServer, as: Server

  @typep site :: :rewind_effects.site()
  @typep original :: {Agent, atom, list}

  @spec start(site, original) :: Agent.on_start()
  def start(site, {Agent, start, arguments}) do
    case split(arguments, 0, []) do
      {:ok, init, options} ->
        :rewind_client.start(
          site,
          {GenServer, start, [Rewind.Twins.of(Agent.Server), init, options]}
        )

      :error ->
        apply(Agent, start, arguments)
    end
  end

  @spec call(site, original) :: term
  def call(site, {Agent, action, [agent | rest] = arguments}) do
    case split(rest, 1, 5000) do
      {:ok, job, timeout} -> Server.call(site, agent, {action, job}, timeout)
      :error -> apply(Agent, action, arguments)
    end
  end

  @spec cast(site, original) :: :ok
  def cast(site, {Agent, :cast, [agent | rest] = arguments}) do
    case split(rest, 1, nil) do
      {:ok, job, nil} -> Server.cast(site, agent, {:cast, job})
      :error -> apply(Agent, :cast, arguments)
    end
  end

  # What to run, and the optional argument after it.
  defp split([fun], arity, default) when is_function(fun, arity), do: {:ok, fun, default}
  defp split([fun, last], arity, _) when is_function(fun, arity), do: {:ok, fun, last}
  defp split([module, name, extra], _, default), do: {:ok, {module, name, extra}, default}
  defp split([module, name, extra, last], _, _), do: {:ok, {module, name, extra}, last}
  defp split(_, _, _), do: :error
end

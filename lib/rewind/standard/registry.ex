defmodule Rewind.Standard.Registry do
  @moduledoc false
  # A process changes only its own entries in a `Registry`, so it can put them back itself.

  @spec change(:rewind_effects.site(), {Registry, atom, list}) :: term
  def change(_site, {Registry, function, [registry, key | _] = arguments}) do
    if is_atom(registry) and :rewind_effects.begin_shared_change() do
      if function == :register, do: :rewind_names.vacate({:via, Registry, {registry, key}})
      before = Registry.values(registry, key, self())
      :rewind_history.add_effect(fn -> restore(registry, key, before) end, :none)
    end

    # Not a tail call: `update_value/3` runs a fun of the user's.
    :rewind_outside.returned(apply(Registry, function, arguments))
  end

  @doc "A read, without the entries of processes that have ended speculatively."
  @spec read(:rewind_effects.site(), {Registry, atom, list}) :: term
  def read(_site, {Registry, function, arguments}) do
    :rewind_outside.returned(
      if :rewind_history.is_speculative(),
        do: living(function, arguments),
        else: apply(Registry, function, arguments)
    )
  end

  defp living(function, arguments) when function in [:lookup, :match] do
    Enum.reject(apply(Registry, function, arguments), &:rewind_ended.has_ended(elem(&1, 0)))
  end

  defp living(function, arguments) when function in [:keys, :values] do
    found = apply(Registry, function, arguments)
    if :rewind_ended.has_ended(List.last(arguments)), do: [], else: found
  end

  defp living(:count_match, arguments), do: length(living(:match, arguments))

  defp living(:count, [registry]) do
    Registry.count(registry) - Enum.count(members(registry), &:rewind_ended.has_ended/1)
  end

  defp living(function, [registry, spec])
       when function in [:select, :count_select] and is_list(spec) do
    ended = ended(members(registry))
    apply(Registry, function, [registry, Enum.map(spec, &without(ended, &1))])
  end

  # The callback may run in other processes, which would not be shown the ends.
  defp living(:dispatch, [registry, key, callback | options]) do
    ended = ended(for {pid, _} <- Registry.lookup(registry, key), do: pid)

    filtered = fn entries ->
      case {Enum.reject(entries, &(elem(&1, 0) in ended)), callback} do
        {[], _} -> :ok
        {living, {module, function, extra}} -> apply(module, function, [living | extra])
        {living, fun} -> fun.(living)
      end
    end

    callback = if ended == [], do: callback, else: filtered
    apply(Registry, :dispatch, [registry, key, callback | options])
  end

  defp living(function, arguments), do: apply(Registry, function, arguments)

  # How a registry stores its entries is its own affair, so the guards go by the pid in the head.
  defp without([_ | _] = ended, {{key, pid, value}, guards, body})
       when (is_atom(pid) or is_pid(pid)) and is_list(guards) do
    pid = if pid == :_, do: :"$999", else: pid
    {{key, pid, value}, Enum.map(ended, &{:"=/=", pid, &1}) ++ guards, body}
  end

  defp without(_ended, clause), do: clause

  defp members(registry), do: Registry.select(registry, [{{:_, :"$1", :_}, [], [:"$1"]}])
  defp ended(pids), do: Enum.filter(Enum.uniq(pids), &:rewind_ended.has_ended/1)

  defp restore(registry, key, values) do
    case {Registry.values(registry, key, self()), values} do
      {same, same} ->
        :ok

      _ ->
        Registry.unregister(registry, key)
        Enum.each(values, &reclaim(registry, key, &1))
    end
  rescue
    # The registry has stopped.
    ArgumentError -> :ok
  end

  defp reclaim(registry, key, value) do
    holder = fn ->
      case Registry.lookup(registry, key) do
        [{pid, _} | _] -> pid
        [] -> :undefined
      end
    end

    :rewind_names.reclaim({registry, key}, holder, fn ->
      with {:error, _} <- Registry.register(registry, key, value), do: :erlang.error(:badarg)
    end)
  end
end

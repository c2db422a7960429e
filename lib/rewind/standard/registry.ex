defmodule Rewind.Standard.Registry do
  @moduledoc false
  # A process changes only its own entries in a `Registry`, so it can put them back itself.

  @spec change(:rewind_effects.site(), {Registry, atom, list}) :: term
  def change(_site, {Registry, function, [registry, key | _] = arguments}) do
    if is_atom(registry) and :rewind_effects.begin_change() do
      before = Registry.values(registry, key, self())
      :rewind_history.add_effect(fn -> restore(registry, key, before) end, :none)
    end

    # Not a tail call: `update_value/3` runs a fun of the user's.
    :rewind_outside.returned(apply(Registry, function, arguments))
  end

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

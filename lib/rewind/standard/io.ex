defmodule Rewind.Standard.IO do
  @moduledoc false
  # Elixir has names of its own for the console.

  @spec write(:rewind_effects.site(), {IO, atom, list}) :: term
  def write(_site, {IO, function, [device | _] = arguments}) when device in [:stdio, :stderr] do
    :rewind_outside.returned(apply(IO, function, arguments))
  end

  def write(site, call), do: :rewind_outside.device(site, call)
end

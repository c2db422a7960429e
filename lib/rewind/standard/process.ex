defmodule Rewind.Standard.Process do
  @moduledoc false
  # Follows `Process.info`, which is not left to the twin since that would show in a stack trace.

  @spec info(:rewind_effects.site(), term, pid, term) :: term
  def info(site, info, pid, items \\ :all)
  def info(_site, nil, _pid, _items), do: nil

  def info(site, info, pid, items) do
    with :undefined <- :rewind_lookup.process_info(site, info, pid, items), do: nil
  end
end

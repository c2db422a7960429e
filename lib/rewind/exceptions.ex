defmodule Rewind.RolledBackError do
  @moduledoc """
  The checkpoint was rolled back from outside. `:cause` is `:timeout`, `:max_events`, `:lost`,
  `:nodedown`, `:dependency` or `:deadlock`.
  """

  defexception [:cause]

  @type t :: %__MODULE__{cause: :rewind.cause()}

  @impl true
  @spec message(t) :: String.t()
  def message(%{cause: cause}), do: Rewind.Explanation.of({:rolled_back, cause})
end

defmodule Rewind.IrreversibleError do
  @moduledoc "`:action` cannot be undone, and was refused under `irreversible: :error`."

  defexception [:action]

  @type t :: %__MODULE__{action: term}

  @impl true
  @spec message(t) :: String.t()
  def message(%{action: action}) do
    "#{inspect(action)} cannot be undone, and a checkpoint has irreversible: :error; " <>
      "move it into Rewind.on_commit/1, or instrument the process that it calls"
  end
end

defmodule Rewind.UsageError do
  @moduledoc """
  Rewind was misused. `:reason` is `:not_owner`, `:closed`, `:not_resumable`, `:left_open` or
  `{:bad_option, key}`.
  """

  defexception [:reason]

  @type t :: %__MODULE__{reason: :rewind.reason()}

  @impl true
  @spec message(t) :: String.t()
  def message(%{reason: reason}), do: Rewind.Explanation.of(reason)
end

defmodule Rewind.Explanation do
  @moduledoc false
  # The runtime's explanations, with Elixir's names in them.

  @names %{
    "rewind:" => "Rewind.",
    "compile that code through rewind_transform" => "add `use Rewind` to that module",
    "lists:foreach/2" => "Enum.filter/2"
  }

  @spec of(:rewind.reason()) :: String.t()
  def of(reason) do
    reason
    |> :rewind_error.explain()
    |> List.to_string()
    |> String.replace(Map.keys(@names), &Map.fetch!(@names, &1))
  end
end

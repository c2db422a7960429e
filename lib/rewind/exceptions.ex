defmodule Rewind.RolledBackError do
  @moduledoc """
  The checkpoint was rolled back from outside. `:cause` is `:timeout`, `:max_events`, `:lost`,
  `:nodedown`, `:dependency` or `:deadlock`.

  For `:lost`, `:process` is the pid that was killed, or `:remote` if another node has told of that.
  """

  defexception [:cause, :process]

  @type t :: %__MODULE__{cause: :rewind.cause(), process: pid | :remote | nil}

  @impl true
  @spec message(t) :: String.t()
  def message(%{cause: cause, process: process}) do
    :rewind_error.explain(:elixir, {:rolled_back, cause}, process || :none)
  end
end

defmodule Rewind.IrreversibleError do
  @moduledoc "`:action` cannot be undone, and was refused under `irreversible: :error`."

  defexception [:action]

  @type t :: %__MODULE__{action: term}

  @impl true
  @spec message(t) :: String.t()
  def message(%{action: action}),
    do: :rewind_error.explain(:elixir, {:irreversible, action}, :none)
end

defmodule Rewind.UsageError do
  @moduledoc """
  Rewind was misused. `:reason` is `:not_owner`, `:closed`, `:not_resumable`, `:left_open`,
  `:backtrace_depth` or `{:bad_option, key}`.
  """

  defexception [:reason]

  @type t :: %__MODULE__{reason: :rewind.reason()}

  @impl true
  @spec message(t) :: String.t()
  def message(%{reason: reason}), do: :rewind_error.explain(:elixir, reason, :none)
end

defmodule Rewind.Standard.GenServer do
  @moduledoc false
  # Stands in for `GenServer` in instrumented code. This module is not instrumented, so whatever may
  # capture the stack is a tail call.

  @typep site :: :rewind_effects.site()

  @spec call(site, GenServer.server(), term, timeout) :: term
  def call(site, server, request, timeout \\ 5000) do
    :rewind_client.call(site, {GenServer, :call, [server, request, timeout]})
  end

  @spec cast(site, GenServer.server(), term) :: :ok
  def cast(site, server, request) do
    :rewind_client.cast(site, {GenServer, :cast, [server, request]})
  end

  @spec reply(site, GenServer.from(), term) :: :ok
  def reply(site, from, reply), do: :rewind_client.reply(site, {GenServer, :reply, [from, reply]})

  @spec stop(site, GenServer.server(), term, timeout) :: :ok
  def stop(site, server, reason \\ :normal, timeout \\ :infinity) do
    original = {GenServer, :stop, [server, reason, timeout]}

    :rewind_stack.attempt(fn -> :rewind_client.stop(site, original) end, fn
      :exit, {_, ^original} = wrapped, stack -> :erlang.raise(:exit, wrapped, stack)
      :exit, bare, stack -> :erlang.raise(:exit, {bare, original}, stack)
      kind, other, stack -> :erlang.raise(kind, other, stack)
    end)
  end

  @spec whereis(site, GenServer.server()) :: pid | {atom, node} | nil
  def whereis(_site, pid) when is_pid(pid), do: pid

  def whereis(_site, server) do
    found = GenServer.whereis(server)
    if :rewind_ended.has_ended(found), do: nil, else: found
  end

  @spec abcast(site, [node], atom, term) :: :abcast
  def abcast(site, nodes \\ [node() | Node.list()], name, request)
      when is_list(nodes) and is_atom(name) do
    Enum.each(nodes, &cast(site, {name, &1}, request))
    :abcast
  end

  @spec multi_call(site, [node], atom, term, timeout) :: {[{node, term}], [node]}
  def multi_call(site, nodes \\ [node() | Node.list()], name, request, timeout \\ :infinity) do
    :rewind_request.multi_call(site, {:gen_server, :multi_call, [nodes, name, request, timeout]})
  end
end

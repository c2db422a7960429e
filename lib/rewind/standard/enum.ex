defmodule Rewind.Standard.Enum do
  @moduledoc false
  # The loops that most receives are under, instrumented so that those are resumable. `for` compiles
  # to `Enum.reduce/3` and `Enum.map/2`. Streams and other structs go to `Enum` itself.

  use Rewind

  @typep site :: :rewind_effects.site()

  defguardp is_plain(enumerable)
            when is_list(enumerable) or is_struct(enumerable, Range) or
                   (is_map(enumerable) and not is_struct(enumerable))

  @spec map(site, Enumerable.t(), (term -> term)) :: list
  def map(_site, list, fun) when is_list(list) and is_function(fun, 1), do: map_list(list, fun)

  def map(site, enumerable, fun) when is_plain(enumerable) and is_function(fun, 1) do
    :lists.reverse(reduce(site, enumerable, [], &[fun.(&1) | &2]))
  end

  def map(_site, enumerable, fun), do: original(:map, [enumerable, fun])

  @spec each(site, Enumerable.t(), (term -> term)) :: :ok
  def each(_site, list, fun) when is_list(list) and is_function(fun, 1), do: each_list(list, fun)

  def each(site, enumerable, fun) when is_plain(enumerable) and is_function(fun, 1) do
    reduce(site, enumerable, nil, fn item, _ -> fun.(item) end)
    :ok
  end

  def each(_site, enumerable, fun), do: original(:each, [enumerable, fun])

  @spec reduce(site, Enumerable.t(), term, (term, term -> term)) :: term
  def reduce(_site, list, acc, fun) when is_list(list) and is_function(fun, 2) do
    reduce_list(list, acc, fun)
  end

  def reduce(_site, %Range{first: first, last: last, step: step}, acc, fun) do
    reduce_range(first, last, step, acc, fun)
  end

  def reduce(_site, map, acc, fun)
      when is_map(map) and not is_struct(map) and is_function(fun, 2) do
    reduce_map(:maps.next(:maps.iterator(map)), acc, fun)
  end

  def reduce(_site, enumerable, acc, fun), do: original(:reduce, [enumerable, acc, fun])

  # Called by name, it would be redirected back here.
  defp original(function, arguments), do: apply(Enum, function, arguments)

  defp map_list([], _), do: []
  defp map_list([head | tail], fun), do: [fun.(head) | map_list(tail, fun)]

  defp each_list([], _), do: :ok

  defp each_list([head | tail], fun) do
    fun.(head)
    each_list(tail, fun)
  end

  defp reduce_list([], acc, _), do: acc
  defp reduce_list([head | tail], acc, fun), do: reduce_list(tail, fun.(head, acc), fun)

  defp reduce_range(at, last, step, acc, fun)
       when (step > 0 and at <= last) or (step < 0 and at >= last) do
    reduce_range(at + step, last, step, fun.(at, acc), fun)
  end

  defp reduce_range(_, _, _, acc, _), do: acc

  defp reduce_map(:none, acc, _), do: acc

  defp reduce_map({key, value, rest}, acc, fun) do
    reduce_map(:maps.next(rest), fun.({key, value}, acc), fun)
  end
end

defmodule Booking do
  @moduledoc "Books seats and rooms in parallel, all or nothing. Run it with `mix run -e Booking.demo`."

  use Rewind

  alias Booking.Stock

  @spec book(String.t(), pos_integer) :: :booked | :sold_out
  def book(name, party) do
    Rewind.try do
      Agent.update(:guests, &[name | &1])
      Rewind.on_commit(fn -> IO.puts("mail to #{name}: you are booked") end)
      tasks = for stock <- [:seats, :rooms], do: Task.async(fn -> Stock.take(stock, party) end)
      if :sold_out in Task.await_many(tasks), do: throw(:sold_out), else: :booked
    catch
      :sold_out -> :sold_out
    end
  end

  @spec demo() :: :ok
  def demo do
    {:ok, _} = Stock.start_link(:seats, 10)
    {:ok, _} = Stock.start_link(:rooms, 3)
    {:ok, _} = Agent.start_link(fn -> [] end, name: :guests)

    Enum.each([{"first party", 2}, {"second party", 4}], fn {name, party} ->
      IO.puts("#{name} of #{party}: #{book(name, party)}")
      guests = Agent.get(:guests, & &1)

      IO.puts(
        "  #{Stock.left(:seats)} seats, #{Stock.left(:rooms)} rooms, guests #{inspect(guests)}"
      )
    end)
  end
end

defmodule Booking.Stock do
  @moduledoc "Seats or rooms. An ordinary GenServer, plus one line: it cannot give anything back."

  use GenServer
  use Rewind

  @spec start_link(atom, non_neg_integer) :: GenServer.on_start()
  def start_link(name, count), do: GenServer.start_link(__MODULE__, count, name: name)

  @spec take(atom, pos_integer) :: :ok | :sold_out
  def take(stock, count), do: GenServer.call(stock, {:take, count})

  @spec left(atom) :: non_neg_integer
  def left(stock), do: GenServer.call(stock, :left)

  @impl true
  def init(left), do: {:ok, left}

  @impl true
  def handle_call({:take, count}, _from, left) when count <= left, do: {:reply, :ok, left - count}
  def handle_call({:take, _}, _from, left), do: {:reply, :sold_out, left}
  def handle_call(:left, _from, left), do: {:reply, left, left}
end

defmodule Rewind.OlderBeamTest do
  use ExUnit.Case

  test "code from an earlier transform finds all that it calls on Elixir's side" do
    for file <- ["0fee376.bin", "a91a04b.bin"] do
      beam = File.read!(Path.join([__DIR__, "../older", file]))
      {:ok, {_, imports: imports}} = :beam_lib.chunks(beam, [:imports])

      # Only the first release's `use Rewind` calls that, and its transform redirects the call.
      own = for {m, f, a} <- imports, inspect(m) =~ "Rewind.", f != :refuse_to_load, do: {m, f, a}

      assert own != []
      assert Enum.reject(own, fn {m, f, a} -> {f, a} in m.module_info(:exports) end) == []
    end
  end
end

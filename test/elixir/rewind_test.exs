defmodule RewindTest do
  use RewindCase

  doctest Rewind

  describe "Rewind.try" do
    test "runs rescue after the rollback, and after last" do
      {:ok, counter} = Counter.start_link()

      result =
        Rewind.try do
          Counter.add(counter, 5)
          raise ArgumentError, "no"
        rescue
          error in ArgumentError -> {error.message, Counter.value(counter), __STACKTRACE__}
        after
          Counter.add(counter, 1)
        end

      assert {"no", 0, [{__MODULE__, _, _, _} | _]} = result
      assert Counter.value(counter) == 1
    end

    test "runs else after the commit" do
      {:ok, counter} = Counter.start_link()

      result =
        Rewind.try do
          Counter.add(counter, 5)
        catch
          :exit, _ -> :failed
        else
          total -> {total, Rewind.active()}
        end

      assert result == {5, []}
    end

    test "rolls back what no clause handles, and takes options in both forms" do
      {:ok, counter} = Counter.start_link()
      assert catch_throw(Rewind.try(do: throw(Counter.add(counter, 1)))) == 1

      assert Rewind.try(rollback_on_error: true, do: {:error, Counter.add(counter, 2)}) ==
               {:error, 2}

      assert Counter.value(counter) == 0
    end
  end

  describe "exceptions" do
    test "misuse says what to do" do
      checkpoint = Rewind.check()
      Rewind.commit(checkpoint)

      assert_raise Rewind.UsageError, ~r/already been committed/, fn ->
        Rewind.commit(checkpoint)
      end

      assert_raise Rewind.UsageError, ~r/already been committed/, fn ->
        Rewind.restart(checkpoint)
      end

      error = assert_raise Rewind.UsageError, fn -> Rewind.check(colour: :red) end
      assert error.reason == {:bad_option, :colour}
      assert_raise ArgumentError, ~r/keyword list/, fn -> Rewind.check([:timeout]) end
      assert_raise ArgumentError, ~r/Rewind.try/, fn -> Rewind.transaction(do: :ok) end
    end

    test "a timeout is a RolledBackError" do
      error =
        assert_raise Rewind.RolledBackError, ~r/within its timeout/, fn ->
          Rewind.transaction(fn -> Process.sleep(:infinity) end, timeout: 1)
        end

      assert error.cause == :timeout
    end

    test "a refused action is an IrreversibleError, and does not happen" do
      set = fn -> System.put_env("REWIND_REFUSED", "1") end

      error =
        assert_raise Rewind.IrreversibleError, ~r/Rewind.on_commit/, fn ->
          Rewind.transaction(set, irreversible: :error)
        end

      assert error.action == {System, :put_env, 2}
      assert System.get_env("REWIND_REFUSED") == nil
    end
  end

  test "restart resumes at the check" do
    {:ok, counter} = Counter.start_link()
    checkpoint = Rewind.check()
    Counter.add(counter, 1)
    attempt = Rewind.info(checkpoint).attempt
    if attempt < 3, do: Rewind.restart(checkpoint)
    Rewind.commit(checkpoint)
    assert {attempt, Counter.value(counter)} == {3, 1}
  end

  test "an irreversible action is reported at the caller's line" do
    {:ok, outsider} = apply(Function.identity(Agent), :start_link, [fn -> 0 end])
    checkpoint = Rewind.check()
    line = __ENV__.line
    Agent.update(outsider, &(&1 + 1))
    Rewind.irreversible(fn -> :ok end)
    sites = for action <- Rewind.info(checkpoint).irreversible, do: {action.module, action.line}
    Rewind.rollback(checkpoint)
    assert sites == [{__MODULE__, line + 1}, {__MODULE__, line + 2}]
  end

  test "the wrappers by hand take part from evaluated code" do
    {:ok, counter} = Counter.start_link()

    script = """
    checkpoint = Rewind.check()
    Rewind.cast(counter, {:add, 1})
    Rewind.send(counter, {:add, 2})
    child = Rewind.spawn(fn -> Rewind.recv(:infinity) end)
    seen = Rewind.call(counter, {:add, 4})
    Rewind.rollback(checkpoint)
    {seen, GenServer.call(counter, :value), Process.alive?(child)}
    """

    assert {{7, 0, false}, _} = Code.eval_string(script, counter: counter)
  end

  test "Rewind has every function of :rewind" do
    assert :rewind.module_info(:exports) -- Rewind.module_info(:exports) == []
  end
end

-module(rewind_safe_try_tests).

-rewind({safe_try, [safe/2]}).

-include("../support/rewind_test.hrl").

safe(Cell, Divisor) ->
    try cell:put(Cell, Divisor), Result = 6 div Divisor of
        _ -> Result
    catch
        error:badarith -> cell:read(Cell)
    end.

unsafe(Cell, Divisor) ->
    try cell:put(Cell, Divisor), 6 div Divisor catch error:badarith -> cell:read(Cell) end.

only_the_named_functions_roll_back_case() ->
    Cell = cell:start(),
    ?assertEqual(3, safe(Cell, 2)),
    ?assertEqual([2], safe(Cell, 0)),
    ?assertEqual([2, 0], unsafe(Cell, 0)).

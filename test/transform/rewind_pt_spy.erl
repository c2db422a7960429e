%% Stands in for a runtime module: any call returns how it was made.
-module(rewind_pt_spy).

-export([starting/1, '$handle_undefined_function'/2]).

starting(Module) ->
    get(starting) =:= Module.

'$handle_undefined_function'(Function, Args) ->
    {runtime, Function, Args}.

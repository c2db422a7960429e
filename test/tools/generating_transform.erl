%% Somebody else's parse transform. It adds a function, so the source does not compile without it, and nor does the
%% result of a second run.
-module(generating_transform).

-export([parse_transform/2]).

parse_transform(Forms, _) ->
    {ok, Tokens, _} = erl_scan:string("generated() -> receive {number, N} -> N end."),
    {ok, Function} = erl_parse:parse_form(Tokens),
    {Front, End} = lists:splitwith(fun(Form) -> element(1, Form) =/= eof end, Forms),
    Front ++ [Function | End].

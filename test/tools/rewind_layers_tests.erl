%% The check of the layers that `make lint' runs finds each kind of fault.
-module(rewind_layers_tests).

-include_lib("eunit/include/eunit.hrl").

each_fault_is_named_test_() ->
    {timeout, 120, fun each_fault_is_named/0}.

each_fault_is_named() ->
    Ring = [{"process", Name, Next ++ ":f()"} || {Name, Next} <- lists:zip(words("a b c d e"), words("b c d e a"))],
    Callers = [{"engine", Name, "rewind_nif:f()"} || Name <- words("n1 n2 n3 n4 n5")],
    {Status, Output} = check(Ring ++ Callers ++ [
        {"engine", "rewind_nif", "ok"},
        {"state", "rewind_state", "ok"},
        {"base", "low", "a:f(), put('$rewind_key', 1)"},
        {"transform", "pass", "low:f()"},
        {"process", "intruder", "rewind_nif:f(), rewind_state:f(), get('$rewind_key')"},
        {"state", "owner", "rewind_state:f()"},
        {"nowhere", "stray", lists:duplicate(120, $x)}
    ]),
    Faults = [
        "low (base) may not call a:f (process)",
        "pass (transform) may not call low:f (base)",
        "these form a cycle: [a,b,c,d,e]",
        "too many modules call rewind_nif",
        "intruder calls rewind_nif from outside engine",
        "rewind_state:f has several callers: [intruder,owner]",
        "the key $rewind_key has several owners: [intruder,low]",
        "stray is in nowhere, which is no layer",
        "stray.erl:3 is wider than 120 columns"
    ],
    ?assertEqual({1, []}, {Status, [Fault || Fault <- Faults, string:find(Output, Fault) =:= nomatch]}).

words(Text) ->
    string:lexemes(Text, " ").

check(Modules) ->
    Files = [
        {filename:join(["src", Folder, Name ++ ".erl"]), ["-module(", Name, ").\n-export([f/0]).\nf() -> ", Body, "."]}
     || {Folder, Name, Body} <- Modules
    ],
    tools_test:with_files(Files, fun(Dir) ->
        [{ok, _} = compile:file(filename:join(Dir, File), [debug_info, {outdir, Dir}]) || {File, _} <- Files],
        tools_test:run(Dir, "escript", [filename:absname("scripts/layers.escript"), "src", "."], [])
    end).

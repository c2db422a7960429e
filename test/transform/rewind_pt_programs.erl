%% Generates programs as source text, from the process's `rand' state.
%%
%% Every expression is a small integer. A program shows what it does through `note/2', which is
%% not instrumented, so a step that is run again is noted again. A note includes the `cell', which
%% shows where the effects that cannot unwind fall among those that can.
-module(rewind_pt_programs).

-export([module/2, note/2, got/1, flag/2]).

%% Functions `p1/0' and on. `Helper' is another module that was made with `module(none, 0)'.
module(Helper, Count) ->
    put(helper, Helper),
    put(serial, 0),
    [
        "-record(r, {a = take(), b, c = rewind_pt_programs:note(default, 0)}).\n",
        "run(F) -> rewind_pt_programs:note(done, try {value, ?MODULE:F()} catch C:R -> {C, R} end).\n",
        "starter(F) -> fun() -> run(F) end.\n",
        "take() -> receive {m, X} -> rewind_pt_programs:got(X), X end.\n",
        "add(X) -> X + take().\n",
        "swap(X) -> case put(cell, X) of undefined -> 0; Old -> Old end.\n",
        "through(F) -> F() + 1.\n",
        [["p", integer_to_list(N), "() ->\n", body(3, []), ".\n"] || N <- lists:seq(1, Count)]
    ].

note(Label, Term) ->
    Plain = without_stack(Term),
    rewind_pt_observer ! {noted, self(), Label, {Plain, get(cell)}},
    erlang:phash2(Plain, 4).

got(Value) ->
    note(got, Value).

flag(Label, Term) ->
    note(Label, Term) > 0.

without_stack({'EXIT', {Reason, [{_, _, _, _} | _]}}) -> {'EXIT', Reason};
without_stack(Term) -> Term.

body(Depth, Vars) ->
    element(1, body(rand:uniform(3) - 1, Depth, Vars)).

body(0, Depth, Vars) ->
    {expr(Depth, Vars), Vars};
body(Statements, Depth, Vars0) ->
    {First, Vars1} = statement(Depth - 1, Vars0),
    {Rest, Vars} = body(Statements - 1, Depth, Vars1),
    {[First, ",\n", Rest], Vars}.

statement(Depth, Vars) ->
    {Template, Binds} = pick([
        {"$e", []},
        {"$x = $e", "x"},
        {"$x = $y = $e", "xy"},
        {"{$x, $y} = {$e, $e}", "xy"},
        {"$n({$x = $e, $e, $y = $e}))", "xy"},
        {"$n({$x = $e, (fun() -> $x = $e, $e + $x end)(), [$x = $e || _ <- [1]]}))", "x"},
        {"case $e of 0 -> $x = $e, $y = $e; $y -> $x = $e, $E end", "xy"},
        {"case $x = $e of 1 -> $b; _ -> $B end", "x"},
        {"if $v > 1 -> $x = $e; true -> case $e of 0 -> $x = $e; $x -> $e end end", "x"},
        {"receive {m, $x} when $x > 1 -> $g($x), $y = $E; {m, $y} -> $g($y), $x = $e end", "xy"},
        {"receive never -> $x = 0 after $e * 0 -> $x = $e end", "x"},
        {"$e + begin $x = $e, $E end", "x"},
        {"($x = $e) > 0 andalso $E > 0", "x"},
        {"<<$x:2, $y:$x, _/bits>> = <<($e):2, ($e):8>>", "xy"},
        {"#{$v := $x} = #{0 => $e, 1 => $e, 2 => 2, 3 => 3}", "x"}
    ]),
    Names = #{$x => name(), $y => name()},
    {fill(Template, Names, Depth, Vars), [map_get(Key, Names) || Key <- Binds] ++ Vars}.

expr(Depth, Vars) when Depth =< 0 ->
    fill(pick(leaves()), #{$x => name()}, 0, Vars);
expr(Depth, Vars) ->
    Shadowed = pick([name() | Vars]),
    fill(
        pick(pick([leaves(), data(), control(), handlers(), comprehensions()])),
        #{$x => name(), $y => name(), $s => Shadowed},
        Depth - 1,
        Vars
    ).

leaves() ->
    [
        "$v",
        "$v",
        "$n($v))",
        "$n($v))",
        "take()",
        "add($v)",
        "swap($v)",
        "swap($v)",
        "$h:add($v)",
        "rewind_driver:capture(fun(_) -> $n($v)) end)",
        "receive {m, $x} -> $g($x), $x end"
    ].

data() ->
    [
        "$e + $e",
        "$e div $e",
        "-$e",
        "$n({$e, $e, $e}))",
        "$n([$e, $e | $e]))",
        "$n(#{$e => $e, k => $e}))",
        "$n((#{0 => $e, 1 => 1, 2 => 2})#{$e := $e, k => $e}))",
        "$n((element($e band 1 + 1, {#{}, no_map}))#{k => $e}))",
        "$n(<<($e):($e), \"ab\", ($e)/float, ($e):4/little>>))",
        "$n(#r{b = $e}))",
        "$n(#r{c = $e, a = $e, _ = $e}))",
        "$n((#r{a = $e, b = $e})#r{c = $e, a = $e}))",
        "(#r{b = $e, c = $e})#r.b",
        "$n(setelement($e + 1, {$e, $e, 0}, $e)))",
        "$n(lists:seq($e, $e + 4)))",
        "$n([$e] ++ [$e]))"
    ].

control() ->
    [
        "begin $b end",
        "case $e of 0 -> $b; $x when $x < 3 -> $B; 3 -> $b end",
        "case $e of $v -> $b; _ -> $b end",
        "if $v > 0 -> $b; $v < 3 -> $b end",
        "$n($f($e)) andalso $e))",
        "$n($f($e)) orelse $f($e)) orelse $e))",
        "$n($e andalso $e))",
        "(fun($s) -> $S end)($e)",
        "(fun(0) -> $b; ($x) when $x < 3 -> $B end)($e)",
        "(begin $e, fun add/1 end)($e)",
        "(fun $y(0) -> $b; $y($x) -> $E + $y($x - 1) end)($e band 1)",
        "$h:through(fun() -> $b end)",
        "(begin $e, $h end):(begin $e, add end)($e)",
        "apply($h, add, [$e])",
        "apply(fun($x) -> $B end, [$e])",
        "maybe $x = $e, true ?= $f($E)), $B else false -> $b end",
        "maybe 1 ?= $e, {$x} ?= {$e}, $x ?= $E else 0 -> $b; 2 -> $b end",
        "maybe $e, 0 ?= $e, $b end",
        "receive {m, $x} when $x >= 0 -> $g($x), $B; other -> $b end",
        "receive after 0 -> $b end"
    ].

handlers() ->
    [
        "try $b, $t catch $x:$y -> $n({$x, $y})), $b end",
        "try $t catch throw:$x -> $B end",
        "try $x = $e, $T of 0 -> $B; $x -> $b; $y when $y > 1 -> $x + $t catch error:_ -> $b end",
        "try $t after $b end",
        "try $t of $x -> $T catch exit:$y -> $n($y)), $t after $t end",
        "$n(catch $t))",
        "$n(catch begin $b end))"
    ].

comprehensions() ->
    [
        "$n([$S || $s <- [$e, $e]]))",
        "$n([$x || $x <- [$e, $e], $x > 0]))",
        "$n([{$y, $E} || {$x} <- [{$e}, skipped, {1}], $f($E)), $y <- [$x, $E]]))",
        "$n([$E || $x <- [0, 1, a], $x + 1 > 1]))",
        "$n([$E || $f($e)), $x <- [1 | $e]]))",
        "$n([$e || _ <- [1], $n($e))]))",
        "$n([$E || _ <- [1, 2], begin $x = $e, $x > 0 end]))",
        "$n([$E || <<1:1, $x:2>> <= <<($e):3, 5:3, 2:3, 6:3, 1:1>>]))",
        "$n([$E || <<$x:2, _:$x>> <= element($e div 3 + 1, {<<($e):2, 27>>, not_bits})]))",
        "$n([$e || _ <- [$e]] ++ [$e]))",
        "$n(<< <<($E):3, $x>> || $x <- [$e, 1] >>))",
        "$n(<< (element($E band 1 + 1, {<<1:5>>, not_bits})) || <<$x>> <= <<1, ($e)>> >>))"
    ].

%% `$e' is an expression, `$b' a body and `$t' an expression that may raise. In capitals they
%% may also use `$x', a new variable like `$y'. `$s' may shadow one, and `$S' uses it.
fill([$$, Hole | Rest], Names, Depth, Vars) ->
    [hole(Hole, Names, Depth, Vars) | fill(Rest, Names, Depth, Vars)];
fill([Char | Rest], Names, Depth, Vars) ->
    [Char | fill(Rest, Names, Depth, Vars)];
fill([], _, _, _) ->
    [].

hole(Key, Names, _, _) when is_map_key(Key, Names) -> map_get(Key, Names);
hole($e, _, Depth, Vars) -> ["(", expr(Depth, Vars), ")"];
hole($b, _, Depth, Vars) when Depth =< 0 -> expr(0, Vars);
hole($b, _, Depth, Vars) -> body(Depth, Vars);
hole($t, Names, Depth, Vars) -> fill(pick(["$e", "$e", "throw($e)", "exit($e)", "error($e)"]), Names, Depth, Vars);
hole($S, #{$s := Name}, Depth, Vars) -> [Name, " + ", hole($e, #{}, Depth, [Name | Vars])];
hole(Key, #{$x := Name} = Names, Depth, Vars) when Key < $a -> hole(Key + 32, Names, Depth, [Name, Name | Vars]);
hole($v, _, _, Vars) -> pick([integer_to_list(rand:uniform(4) - 1) | Vars]);
hole($h, _, _, _) -> atom_to_list(get(helper));
hole($g, _, _, _) -> "rewind_pt_programs:got";
hole($n, _, _, _) -> ["rewind_pt_programs:note(", serial(), ", "];
hole($f, _, _, _) -> ["rewind_pt_programs:flag(", serial(), ", "].

name() ->
    ["V", serial()].

serial() ->
    integer_to_list(put(serial, get(serial) + 1)).

pick(Choices) ->
    lists:nth(rand:uniform(length(Choices)), Choices).

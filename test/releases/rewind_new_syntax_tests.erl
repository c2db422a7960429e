%% The syntax that came after OTP 25 gives the same values and errors instrumented, and the sends in it are undone.
-module(rewind_new_syntax_tests).

-include("../support/rewind_test.hrl").

%% `s/1' passes its argument through the mailbox, and copies it to an outsider.
-define(HELPER, "s(X) -> get(outsider) ! X, self() ! {s, X}, receive {s, Y} -> Y end. ").

programs() ->
    [
        {25, "", "maybe {ok, A} ?= s({ok, 1}), [B] ?= s(A), B else Other -> s({other, Other}) end"},
        {26, "", "#{s(K) => s(V) || K := V <- s(#{a => 1}), s(true)}"},
        {26, "", "K = s(0), {[s({K, V}) || K := {V} <- s(#{a => {1}, b => 2})], K}"},
        {26, "", "[s(V) || _ := V <- s(other)]"},
        {28, "", "[s({V, K}) || K := {V} <:- s(#{1 => {1}, 2 => 2})]"},
        {27, "", "{s(~\"sigil\"), s(\"\"\"\n  text\n  \"\"\")}"},
        {28, "", "X = s(0), [s({X, Y, Z}) || X <- s([1, 2]) && Y <- s([a, b]) && <<Z>> <= s(<<7, 8>>), s(true)]"},
        {28, "", "[s(X) || X <- s([1, 2]) && _ <- s([a])]"},
        {28, "", "[s(X) || {ok, X} <:- s([{ok, 1}, error])]"},
        {28, "", "<< <<(s(X))>> || <<X>> <:= s(<<1, 2, 3:4>>) >>"},
        {28, "", "#{K => s(V) || K := {V} <:- s(#{a => {1}})}"},
        {29, "", "[s(X), s(-X) || X <- s([1, 2])]"},
        {29, "", "#{s(X) => 1, s(-X) => 2 || X <- s([1, 2])}"},
        {29, "", "[X || X <- s([1, 5]), is_integer(X, 0, 2)]"},
        {29, "", "fun(A) -> s(A), fun s/1 end(s(a))(s(b))"},
        {29, "-feature(compr_assign, enable). ", "Y = s(0), {[s(Y) || X <- s([1, 2]), Y = s(X + 1)], Y}"},
        {29, "-feature(compr_assign, enable). ", "[s(Y) || X <- s([1, 2]), {Y} = s(X)]"},
        {29, "-record #p{x = 0, y}. ", "P = #p{y = s(1), x = s(2)}, #p{x = X} = Q = P#p{x = s(3)}, {X, Q#p.y, s(X)}"},
        {29, "-record #p{x = 0}. ", "self() ! #p{x = s(1)}, receive #_{x = X} = P when is_record(P, p) -> P#_.x end"},
        {29, "-record #p{x = 0}. ", "[s(P#p.x) || P <- [#p{}, #p{x = 1}, other], is_record(P, p), P#p.x > 0]"},
        {29, "-record #p{x = 0}. -export_record([p]). ", "P = #?MODULE:p{x = s(1)}, s(P#?MODULE:p.x)"},
        {29, "-record #p{x = 0}. ", "(s(other))#p.x"},
        {29, "-import_record(absent, [p]). ", "#p{x = s(1)}"}
    ].

new_syntax_test_() ->
    [
        {Body, {timeout, 60, fun() -> rewind_pt_fixture:in_process(fun() -> compare(Head, Body) end) end}}
     || {Release, Head, Body} <- programs(), Release =< ?OTP_RELEASE
    ].

receive_under_a_new_generator_is_resumable_case() ->
    Generators = [{25, "_ <- [a]"}, {26, "_ := _ <- #{a => 1}"}, {28, "_ <:- [a]"}, {28, "_ := _ <:- #{a => 1}"}],
    [
        begin
            Text = ["-export([f/0]). f() -> [receive {ask, From} -> From ! answer end || ", Generator, "]."],
            Module = rewind_pt_fixture:load(instrumented, rewind_pt_fixture:forms(Text), []),
            Server = spawn(Module, f, []),
            Ask = fun() -> Server ! {ask, self()}, receive answer -> answered end end,
            ?assertThrow(answered, rewind:transaction(fun() -> throw(Ask()) end)),
            ?assertEqual(answered, rewind:transaction(Ask))
        end
     || {Release, Generator} <- Generators, Release =< ?OTP_RELEASE
    ].

compare(Head, Body) ->
    Text = [Head, "-export([f/0]). ", ?HELPER, "f() -> ", Body, "."],
    [Plain, Instrumented] = [load(How, Text) || How <- [plain, instrumented]],
    {Outcome, [_ | _]} = Expected = observe(Plain),
    ?assertEqual(Expected, observe(Instrumented)),
    ?assertEqual(Expected, observe(fun() -> rewind:transaction(Instrumented) end)),
    ?assertEqual({Outcome, []}, observe(fun() -> effects_test:undone(Instrumented) end)).

load(How, Text) ->
    Features = [{features, [compr_assign]} || string:find(Text, "compr_assign") =/= nomatch],
    Options = [warnings_as_errors, nowarn_shadow_vars, nowarn_unused_vars | Features],
    Module = rewind_pt_fixture:load(How, rewind_pt_fixture:forms(Text), Options),
    fun() -> rewind_pt_fixture:outcome(fun Module:f/0) end.

observe(Fun) ->
    put(outsider, outsider()),
    Outcome = Fun(),
    Received = received(get(outsider)),
    exit(get(outsider), kill),
    {Outcome, Received}.

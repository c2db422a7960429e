%% Calls every NIF with terms of every kind, many of them shaped like the requests that rewind_nif declares.
-module(rewind_nif_fuzz).

-export([nifs/0, run/2]).

nifs() ->
    [Nif || {Name, _} = Nif <- rewind_nif:module_info(exports), Name =/= module_info].

%% Gives each NIF with each outcome that it had. Half the seeds make their calls inside a checkpoint.
run(Seed, Calls) ->
    _ = rand:seed(exsss, Seed),
    Checkpoint = rewind:check(),
    _ = Seed rem 2 =:= 0 andalso rewind:commit(Checkpoint),
    Other = rewind_test:outsider(),
    Terms = terms(Checkpoint, Other),
    Shapes = shapes(),
    Outcomes = [call(pick(nifs()), Terms, Shapes) || _ <- lists:seq(1, Calls)],
    exit(Other, kill),
    lists:usort(Outcomes).

call({Name, Arity} = Nif, Terms, Shapes) ->
    Arguments = [argument(Index, Arity, Terms, Shapes) || Index <- lists:seq(1, Arity)],
    try apply(rewind_nif, Name, Arguments) of
        _ -> {Nif, returned}
    catch
        error:badarg -> {Nif, badarg};
        Class:Reason -> {Nif, {Class, Reason, Arguments}}
    end.

argument(Index, Arity, Terms, Shapes) ->
    case rand:uniform(10) of
        1 -> pick(Terms);
        _ when Index =:= Arity -> request(pick(Shapes), Terms);
        _ when Index =:= 1 -> rewind_engine:handle();
        _ -> pick(Terms)
    end.

request({atom, _, panic}, Terms) ->
    pick(Terms);
request({atom, _, Name}, _) ->
    Name;
request({type, _, tuple, [Name | Fields]}, Terms) ->
    Given = [field(Field, Terms) || Field <- Fields, rand:uniform(30) > 1],
    list_to_tuple([request(Name, Terms) | Given]);
request({type, _, union, Types}, Terms) ->
    request(pick(Types), Terms);
request({ann_type, _, [_, Type]}, Terms) ->
    request(Type, Terms);
request({type, _, pid, []}, Terms) ->
    pick(lists:filter(fun is_pid/1, Terms));
request({type, _, boolean, []}, _) ->
    pick([true, false]);
request(_, Terms) ->
    pick(pick([Terms, lists:filter(fun is_integer/1, Terms), lists:filter(fun is_reference/1, Terms)])).

field(Type, Terms) ->
    case rand:uniform(5) of
        1 -> pick(Terms);
        _ -> request(Type, Terms)
    end.

shapes() ->
    {ok, {_, [{abstract_code, {_, Forms}}]}} = beam_lib:chunks(code:which(rewind_nif), [abstract_code]),
    [
        Shape
     || {attribute, _, type, {Name, {type, _, union, Shapes}, []}} <- Forms, Name =:= request orelse Name =:= question,
        Shape <- Shapes
    ].

terms({_, _, Resource} = Checkpoint, Other) ->
    Dead = spawn(fun() -> ok end),
    _ = rewind_test:dead(Dead),
    Foreign = binary_to_term(<<131, 88, 119, 3, "a@b", 1:32, 0:32, 1:32>>),
    lists:append([
        [0, 1, 2, 3, 7, 8, -1, 1 bsl 32, (1 bsl 63) - 1, (1 bsl 64) - 1, 1 bsl 64, -(1 bsl 200), 1.5],
        [none, true, infinity, idle, 'receive', resumable, not_resumable, '', 'é', '∀'],
        [self(), Other, Dead, Foreign, make_ref(), Resource, rewind_engine:handle(), atomics:new(1, [])],
        [Checkpoint, {}, {self(), 1}, {Foreign, 1}, {Other, message}, {1, 2, 3, 4, 5}, erlang:make_tuple(300, sync)],
        [
            [], [a | b], "text", <<>>, <<1:3>>, binary:copy(<<0>>, 1000), #{}, #{a => b}, fun() -> ok end,
            fun erlang:self/0
        ]
    ]).

pick(List) ->
    lists:nth(rand:uniform(length(List)), List).

%% @private
%% @doc Gets along with OTP's other parse transforms, and with the tools that read debug info.
-module(rewind_pt_peers).

-export([without_self/1, expand_queries/2, spare_coverage/1, keep_source/3]).

-type tree() :: rewind_pt_ast:tree().
-type forms() :: rewind_pt_ast:forms().
-type messages() :: rewind_pt_warnings:messages().

%% @doc The compiler takes the attribute out, but forms read from debug info still have it.
-spec without_self(tree()) -> tree().
without_self({attribute, Anno, compile, Value}) ->
    {attribute, Anno, compile, [O || O <- lists:flatten([Value]), O =/= {parse_transform, rewind_transform}]};
without_self(Form) ->
    Form.

%% @doc The arguments of `fun2ms' and `qlc:q' are not code to be run, and only make sense as
%% written. So their transforms go first; when their own turn comes, nothing is left to do.
-spec expand_queries(forms(), [compile:option()]) -> {ok, forms(), messages()} | {error, messages(), messages()}.
expand_queries(Forms, Options) ->
    Imported = [{F, A} || {qlc, Names} <- rewind_pt_ast:attributes(import, Forms), {q = F, A} <- Names],
    Visit = fun(Node, Acc) -> {Node, transform_for(Node, Imported) ++ Acc} end,
    Transforms = lists:usort(rewind_pt_ast:fold(Visit, [], lists:filter(fun is_code/1, Forms))),
    %% QLC compiles the module with these options, and must not come back here.
    case run(Transforms, Forms, proplists:delete(parse_transform, Options), []) of
        {ok, Expanded, Warnings} = Result ->
            case lists:member(qlc, Transforms) of
                true -> {ok, [hide_queries(Form, Imported) || Form <- Expanded], Warnings};
                false -> Result
            end;
        Error ->
            Error
    end.

-spec is_code(tree()) -> boolean().
is_code({function, _, _, _, _}) -> true;
is_code({attribute, _, record, _}) -> true;
is_code(_) -> false.

-spec transform_for(tuple(), [{q, arity()}]) -> [module()].
transform_for({call, _, {remote, _, {atom, _, M}, {atom, _, fun2ms}}, [{'fun', _, {clauses, _}}]}, _) ->
    [ms_transform || M =:= ets orelse M =:= dbg];
transform_for({call, _, _, [{lc, _, _, _} | _]} = Call, Imported) ->
    [qlc || is_query(Call, Imported)];
transform_for(_, _) ->
    [].

-spec is_query(tree(), [{q, arity()}]) -> boolean().
is_query({call, _, {remote, _, {atom, _, qlc}, {atom, _, q}}, _}, _) -> true;
is_query({call, _, {atom, _, q}, Args}, Imported) -> lists:member({q, length(Args)}, Imported);
is_query(_, _) -> false.

%% QLC leaves its calls in place, and would reject them the second time.
-spec hide_queries(tree(), [{q, arity()}]) -> tree().
hide_queries({attribute, _, Name, _} = Attribute, _) when Name =/= record ->
    Attribute;
hide_queries(Node0, Imported) ->
    Node = rewind_pt_ast:descend(fun(Part) -> hide_queries(Part, Imported) end, Node0),
    case is_query(Node, Imported) of
        true ->
            {call, A, _, Args} = Node,
            {call, A, {remote, A, {block, A, [{atom, A, qlc}]}, {atom, A, q}}, Args};
        false ->
            Node
    end.

-spec run([module()], forms(), [compile:option()], messages()) ->
    {ok, forms(), messages()} | {error, messages(), messages()}.
run([], Forms, _, Warnings) ->
    {ok, Forms, Warnings};
run([Transform | Rest], Forms, Options, Warnings) ->
    case Transform:parse_transform(Forms, Options) of
        {error, Errors, More} -> {error, Errors, Warnings ++ More};
        {warning, Expanded, More} -> run(Rest, Expanded, Options, Warnings ++ More);
        Expanded -> run(Rest, Expanded, Options, Warnings)
    end.

%% @doc Where the VM does not count lines itself, `cover' adds calls that do. They are no effects of the program.
-spec spare_coverage(tree()) -> tree().
spare_coverage({call, Anno, {remote, _, {atom, _, counters}, {atom, _, add}}, [Counters, _, _] = Args} = Call) ->
    case erl_anno:line(Anno) =:= 0 andalso is_covers(Counters) of
        true -> rewind_pt_ast:invoke(Anno, never, counters, add, Args);
        false -> Call
    end;
spare_coverage(Node) ->
    rewind_pt_ast:descend(fun spare_coverage/1, Node).

%% The second is what `cover:local_only/0' makes.
-spec is_covers(tree()) -> boolean().
is_covers({call, _, {remote, _, {atom, _, persistent_term}, _}, [{tuple, _, [{atom, _, cover}, _]}]}) -> true;
is_covers({tuple, _, [_, {integer, _, Reference}]}) -> is_reference(Reference);
is_covers(_) -> false.

%% @doc Makes the source the module's debug info, if any is asked for.
%%
%% Whoever compiles those forms, as `cover' does, instruments them again. Dialyzer compiles them
%% with the options stored here, and `from_abstr' skips parse transforms.
-spec keep_source(Instrumented :: forms(), Source :: forms(), [compile:option()]) -> forms().
keep_source(Instrumented, Source, Options) ->
    case proplists:get_value(debug_info, rewind_pt_ast:attributes(compile, Source) ++ Options) of
        true ->
            %% In a list, because `cover' drops the attribute's bare form.
            Forms = rewind_pt_ast:add_attribute(compile, rewind_pt_order:last(), with_tests(Source, Options)),
            Stored = [from_abstr | [Option || Option <- Options, Option =:= export_all orelse Option =:= tuple_calls]],
            DebugInfo = {erl_abstract_code, {[erl_parse:anno_to_term(Form) || Form <- Forms], Stored}},
            rewind_pt_ast:add_attribute(compile, {debug_info, DebugInfo}, Instrumented);
        _ ->
            Instrumented
    end.

%% The compiler does not say which transforms are still to come, but EUnit's header does.
-spec with_tests(forms(), [compile:option()]) -> forms().
with_tests(Forms, Options) ->
    Macros = [Macro || {d, Macro} <- Options] ++ [Macro || {d, Macro, _} <- Options],
    Defined = fun(Macro) -> lists:member(Macro, Macros) end,
    Off = lists:any(Defined, ['NOTEST', 'EUNIT_NOTEST']) andalso not Defined('TEST'),
    case rewind_pt_ast:includes("eunit.hrl", Forms) andalso not Defined('EUNIT_NOAUTO') of
        true when Off -> eunit_striptests:parse_transform(Forms, Options);
        true -> eunit_autoexport:parse_transform(Forms, Options);
        false -> Forms
    end.

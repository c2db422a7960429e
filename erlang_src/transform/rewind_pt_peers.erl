%% @private
%% @doc Gets along with OTP's other parse transforms, and with the tools that read debug info.
-module(rewind_pt_peers).

-export([expand_queries/2, keep_source/3]).

-type forms() :: rewind_pt_ast:forms().
-type messages() :: rewind_pt_warnings:messages().

%% @doc The arguments of `fun2ms' and `qlc:q' are not code to be run, and only make sense as
%% written. So their transforms go first; when their own turn comes, nothing is left to do.
-spec expand_queries(forms(), [compile:option()]) -> {ok, forms(), messages()} | {error, messages(), messages()}.
expand_queries(Forms, Options) ->
    Code = [Form || Form <- Forms, is_code(Form)],
    run(lists:usort(rewind_pt_ast:fold(fun query/2, [], Code)), Forms, Options, []).

-spec is_code(rewind_pt_ast:tree()) -> boolean().
is_code({function, _, _, _, _}) -> true;
is_code({attribute, _, record, _}) -> true;
is_code(_) -> false.

-spec query(tuple(), [module()]) -> {tuple(), [module()]}.
query({call, _, {remote, _, {atom, _, M}, {atom, _, fun2ms}}, [{'fun', _, {clauses, _}}]} = Call, Acc) when
    M =:= ets; M =:= dbg
->
    {Call, [ms_transform | Acc]};
query({call, _, {remote, _, {atom, _, qlc}, {atom, _, q}}, [{lc, _, _, _} | _]} = Call, Acc) ->
    {Call, [qlc | Acc]};
query(Node, Acc) ->
    {Node, Acc}.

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

%% @doc Makes the source the module's debug info, if any is asked for.
%%
%% Whoever compiles those forms, as `cover' does, instruments them again. Dialyzer compiles them
%% with the options stored here, and `from_abstr' skips parse transforms.
-spec keep_source(Instrumented :: forms(), Source :: forms(), [compile:option()]) -> forms().
keep_source(Instrumented, Source, Options) ->
    case proplists:get_value(debug_info, rewind_pt_ast:attributes(compile, Source) ++ Options) of
        true ->
            Forms = rewind_pt_ast:add_attribute(compile, {parse_transform, rewind_transform}, with_tests(Source, Options)),
            Stored = [from_abstr | [Option || Option <- Options, Option =:= export_all orelse Option =:= tuple_calls]],
            DebugInfo = {erl_abstract_code, {[erl_parse:anno_to_term(Form) || Form <- Forms], Stored}},
            rewind_pt_ast:add_attribute(compile, {debug_info, DebugInfo}, Instrumented);
        _ ->
            Instrumented
    end.

%% The compiler does not say which transforms are still to come, but EUnit's header does.
-spec with_tests(forms(), [compile:option()]) -> forms().
with_tests(Forms, Options) ->
    Headers = [filename:basename(File) || {attribute, _, file, {File, _}} <- Forms],
    Macros = [element(2, Option) || Option <- Options, tuple_size(tuple(Option)) > 1, element(1, Option) =:= d],
    Defined = fun(Macro) -> lists:member(Macro, Macros) end,
    Off = lists:any(Defined, ['NOTEST', 'EUNIT_NOTEST']) andalso not Defined('TEST'),
    case lists:member("eunit.hrl", Headers) andalso not Defined('EUNIT_NOAUTO') of
        true when Off -> eunit_striptests:parse_transform(Forms, Options);
        true -> eunit_autoexport:parse_transform(Forms, Options);
        false -> Forms
    end.

-spec tuple(term()) -> tuple().
tuple(Option) when is_tuple(Option) -> Option;
tuple(Option) -> {Option}.

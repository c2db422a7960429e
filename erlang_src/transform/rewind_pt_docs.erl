%% @private
%% @doc Keeps a module's documentation that of its source.
%%
%% The compiler reads it from the transformed forms. It takes a function's signature from the head,
%% if that is a single clause of plain variables, and otherwise shows the name and arity.
-module(rewind_pt_docs).

-export([keep/3]).

-type tree() :: rewind_pt_ast:tree().
-type forms() :: rewind_pt_ast:forms().
-type name() :: {atom(), arity()}.

-spec keep(Instrumented :: forms(), Source :: forms(), Derived :: [name()]) -> forms().
keep(Instrumented, Source, Derived) ->
    Documented = [Name || {attribute, _, Name, _} <- Source, Name =:= doc orelse Name =:= moduledoc] =/= [],
    case Documented andalso list_to_integer(erlang:system_info(otp_release)) >= 27 of
        true ->
            Own = [{{F, A}, {Anno, parameters(Clauses)}} || {function, Anno, F, A, Clauses} <- Source],
            Signatures = maps:from_list(Own ++ [{Name, hidden} || Name <- Derived]),
            lists:flatmap(fun(Form) -> form(Form, Signatures) end, Instrumented);
        false ->
            Instrumented
    end.

-spec form(tree(), #{name() => {rewind_pt_ast:anno(), [atom()] | none} | hidden}) -> forms().
form({function, Anno, F, A, Clauses} = Function, Signatures) when is_map_key({F, A}, Signatures) ->
    case {map_get({F, A}, Signatures), parameters(Clauses)} of
        {hidden, _} -> [{attribute, Anno, doc, false}, Function];
        {{Own, Wanted}, [_ | _] = Present} -> [{function, Own, F, A, [head(hd(Clauses), Present, Wanted)]}];
        {{Own, _}, _} -> [{function, Own, F, A, Clauses}]
    end;
form(Form, _) ->
    [Form].

-spec parameters(Clauses :: [tree()]) -> [atom()] | none.
parameters([{clause, _, Patterns, _, _}]) ->
    Names = [Name || {var, _, Name} <- Patterns, Name =/= '_'],
    if
        length(Names) =:= length(Patterns) -> Names;
        true -> none
    end;
parameters(_) ->
    none.

%% No other variable has a name that a source can spell. The wrapper of a callback has a parameter
%% for each argument, even where the source has one twice.
-spec head(Clause :: tree(), Present :: [atom(), ...], Wanted :: [atom()] | none) -> tree().
head({clause, A, [First | Others] = Patterns, Guards, Body}, Present, Wanted) ->
    case Wanted =/= none andalso length(lists:usort(Wanted)) =:= length(lists:usort(Present)) of
        true ->
            Used = {match, A, {var, A, '_'}, {tuple, A, Patterns}},
            Names = maps:from_list(lists:zip(Present, Wanted)),
            rewind_pt_ast:rename(Names, {clause, A, Patterns, Guards, [Used | Body]});
        false ->
            {clause, A, [{match, A, {var, A, '_'}, First} | Others], Guards, Body}
    end.

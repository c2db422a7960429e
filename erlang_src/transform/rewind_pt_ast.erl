%% @private
%% @doc Building and walking the trees that the transform's passes hand on.
%%
%% A tree is the abstract format plus these nodes, none of which survives `rewind_pt_emit':
%%
%% ```
%% {invoke, Anno, Reach, Callee, Args}             a call outside guards (rewind_pt_calls)
%% {guard_filter, Anno, Test}                      a filter that is a guard (rewind_pt_calls)
%% {transaction, Anno, Body}                       a safe try's body (rewind_pt_sugar)
%% {bind, Anno, Name}                              where a variable is bound (rewind_pt_scope)
%% {await, Anno, Expr}                             a message, or a marker (rewind_pt_receive)
%% {step, Anno, Name, Live, Bind, Expr, Rest}      Bind = Expr, Rest (rewind_pt_split)
%% {guarded, Anno, Name, Live, Body, Of, Catch}    a try whose body unwinds (rewind_pt_split)
%% '''
-module(rewind_pt_ast).

-export([context/3, site/2, fresh/2, derived_name/2]).
-export([abstract/2, clause/3, call/4, invoke/5, raise/3, generated/1]).
-export([descend/2, fold/3, binders/1, free/1, refresh/3, rename/2]).
-export([attributes/2, defined/1, add_attribute/3, add_exported/4, spec/1, with_files/1, includes/2]).

-export_type([tree/0, forms/0, context/0, anno/0]).

-type tree() :: term().
-type forms() :: [tree()].
-type anno() :: erl_anno:anno().
%% The function being transformed, and its supply of names.
-opaque context() :: {module(), atom(), arity(), atomics:atomics_ref()}.

-define(VARIABLES, 1).
-define(FUNCTIONS, 2).

-spec context(module(), atom(), arity()) -> context().
context(Module, F, A) ->
    {Module, F, A, atomics:new(2, [])}.

-spec site(anno(), context()) -> tree().
site(Anno, {Module, F, A, _}) ->
    abstract({Module, F, A, erl_anno:line(Anno)}, Anno).

%% @doc A new variable, as its binding and its use. No source can spell its name, and the
%% underscore keeps it from being reported as unused.
-spec fresh(anno(), context()) -> {tree(), tree()}.
fresh(Anno, {_, _, _, Supply}) ->
    Name = list_to_atom("_-" ++ integer_to_list(atomics:add_get(Supply, ?VARIABLES, 1))),
    {{bind, Anno, Name}, {var, Anno, Name}}.

%% @doc A new function name. It is cut short so that the names which the compiler derives from
%% it in turn still fit in an atom.
-spec derived_name(string(), context()) -> atom().
derived_name(Kind, {_, F, A, Supply}) ->
    Stem =
        case atom_to_list(F) of
            Long when length(Long) > 160 -> lists:sublist(Long, 150) ++ integer_to_list(erlang:phash2(F));
            Short -> Short
        end,
    list_to_atom(lists:concat(["-", Stem, "/", A, "-", Kind, "-", atomics:add_get(Supply, ?FUNCTIONS, 1), "-"])).

-spec abstract(term(), anno() | 0) -> tree().
abstract(Term, Anno) ->
    erl_parse:map_anno(fun(_) -> Anno end, erl_parse:abstract(Term)).

-spec clause(anno(), [tree()], [tree()]) -> tree().
clause(Anno, Patterns, Body) ->
    {clause, Anno, Patterns, [], Body}.

-spec call(anno(), module(), atom(), [tree()]) -> tree().
call(Anno, M, F, Args) ->
    {call, Anno, {remote, Anno, {atom, Anno, M}, {atom, Anno, F}}, Args}.

-spec invoke(anno(), rewind_pt_calls:reach(), module(), atom(), [tree()]) -> tree().
invoke(Anno, Reach, M, F, Args) ->
    {call, _, Callee, _} = call(Anno, M, F, Args),
    {invoke, Anno, Reach, Callee, Args}.

%% @doc A last clause, which raises `{Tag, Value}'.
-spec raise(anno(), atom(), context()) -> tree().
raise(Anno, Tag, Context) ->
    {Bind, Value} = fresh(Anno, Context),
    clause(Anno, [Bind], [invoke(Anno, never, erlang, error, [{tuple, Anno, [{atom, Anno, Tag}, Value]}])]).

-spec generated(tree()) -> tree().
generated(Tree) ->
    erl_parse:map_anno(fun(Anno) -> erl_anno:set_generated(true, Anno) end, without_size_all(Tree)).

%% No atom is a valid size, but the compiler takes a generated `all' for the rest of the binary.
-spec without_size_all(tree()) -> tree().
without_size_all({bin_element, Anno, Value, {atom, At, all} = Size, Type}) ->
    Same =
        case erl_anno:generated(At) of
            true -> Size;
            false -> {atom, At, bad_size}
        end,
    {bin_element, Anno, without_size_all(Value), Same, Type};
without_size_all(Node) ->
    descend(fun without_size_all/1, Node).

%% @doc Maps over the parts of any node, known or not.
-spec descend(fun((tree()) -> tree()), tree()) -> tree().
descend(_, {Tag, _, _} = Leaf) when Tag =:= atom; Tag =:= var; Tag =:= integer; Tag =:= string -> Leaf;
descend(Fun, Node) when is_tuple(Node) -> list_to_tuple(descend(Fun, tuple_to_list(Node)));
descend(Fun, Nodes) when is_list(Nodes) -> [Fun(Node) || Node <- Nodes];
descend(_, Leaf) -> Leaf.

%% @doc Folds over every node, outermost first. `Fun' returns the parts to go on with.
-spec fold(fun((tuple(), Acc) -> {tree(), Acc}), Acc, tree()) -> Acc.
fold(Fun, Acc0, Node) when is_tuple(Node) ->
    case Fun(Node, Acc0) of
        {{Tag, _, _}, Acc} when Tag =:= atom; Tag =:= var; Tag =:= integer; Tag =:= string -> Acc;
        {Parts, Acc} when is_tuple(Parts) -> fold(Fun, Acc, tuple_to_list(Parts));
        {Parts, Acc} -> fold(Fun, Acc, Parts)
    end;
fold(Fun, Acc, [Node | Nodes]) ->
    fold(Fun, fold(Fun, Acc, Node), Nodes);
fold(_, Acc, _) ->
    Acc.

-spec binders(tree()) -> ordsets:ordset(atom()).
binders(Tree) ->
    element(2, variables(Tree)).

%% @doc Each name is bound in one place, so the free ones are those not bound anywhere inside.
-spec free(tree()) -> ordsets:ordset(atom()).
free(Tree) ->
    {Used, Bound} = variables(Tree),
    ordsets:subtract(Used, Bound).

-spec variables(tree()) -> {ordsets:ordset(atom()), ordsets:ordset(atom())}.
variables(Tree) ->
    Visit = fun
        ({var, _, '_'}, Acc) -> {[], Acc};
        ({var, _, Name}, {Used, Bound}) -> {[], {[Name | Used], Bound}};
        ({bind, _, Name}, {Used, Bound}) -> {[], {Used, [Name | Bound]}};
        ({step, _, _, Live, _, Expr, _}, Acc) -> {[Live, Expr], Acc};
        ({guarded, _, _, Live, Body, _, _}, Acc) -> {[Live, Body], Acc};
        (Node, Acc) -> {Node, Acc}
    end,
    {Used, Bound} = fold(Visit, {[], []}, Tree),
    {lists:usort(Used), lists:usort(Bound)}.

%% @doc Gives these variables new names throughout a tree.
-spec refresh([atom()], tree(), context()) -> tree().
refresh(Names, Tree, Context) ->
    New = maps:from_list([{Name, element(3, element(1, fresh(erl_anno:new(0), Context)))} || Name <- Names]),
    rename(New, Tree).

-spec rename(#{Old :: atom() => New :: atom()}, tree()) -> tree().
rename(New, {Tag, Anno, Name}) when Tag =:= var; Tag =:= bind -> {Tag, Anno, maps:get(Name, New, Name)};
rename(New, Node) -> descend(fun(Part) -> rename(New, Part) end, Node).

%% @doc The values of every attribute of this name, with lists flattened.
-spec attributes(atom(), forms()) -> [term()].
attributes(Name, Forms) ->
    lists:flatten([Value || {attribute, _, N, Value} <- Forms, N =:= Name]).

-spec defined(forms()) -> [{atom(), arity()}].
defined(Forms) ->
    [{F, A} || {function, _, F, A, _} <- Forms].

-spec add_attribute(atom(), term(), forms()) -> forms().
add_attribute(Name, Value, [{attribute, Anno, module, _} = Module | Forms]) ->
    [Module, {attribute, Anno, Name, Value} | Forms];
add_attribute(Name, Value, [Form | Forms]) ->
    [Form | add_attribute(Name, Value, Forms)].

%% @doc Adds an exported function, with what `warn_missing_spec' and `warn_missing_doc' ask for.
-spec add_exported(atom(), [tree()], tree(), forms()) -> forms().
add_exported(Name, Parameters, Expr, Forms) ->
    [Anno] = [erl_anno:set_generated(true, A) || {attribute, A, module, _} <- Forms],
    Arity = length(Parameters),
    Clause = erl_parse:map_anno(fun(_) -> Anno end, clause(Anno, Parameters, [Expr])),
    Function = {function, Anno, Name, Arity, [Clause]},
    Hidden = [{attribute, Anno, doc, false} || list_to_integer(erlang:system_info(otp_release)) >= 27],
    {Front, End} = lists:splitwith(fun(Form) -> element(1, Form) =/= eof end, Forms),
    add_attribute(export, [{Name, Arity}], Front ++ Hidden ++ [spec(Function), Function | End]).

-spec spec(tree()) -> tree().
spec({function, Anno, Name, Arity, _}) ->
    Any = {type, Anno, term, []},
    Type = {type, Anno, 'fun', [{type, Anno, product, lists:duplicate(Arity, Any)}, Any]},
    {attribute, Anno, spec, {{Name, Arity}, [Type]}}.

-spec includes(string(), forms()) -> boolean().
includes(Header, Forms) ->
    lists:member(Header, [filename:basename(File) || {attribute, _, file, {File, _}} <- Forms]).

%% @doc Pairs each form with the file that it was read from.
-spec with_files(forms()) -> [{file:filename(), tree()}].
with_files(Forms) ->
    Pair = fun
        ({attribute, _, file, {File, _}} = Form, _) -> {{File, Form}, File};
        (Form, File) -> {{File, Form}, File}
    end,
    element(1, lists:mapfoldl(Pair, "", Forms)).

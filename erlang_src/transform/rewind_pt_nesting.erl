%% @private
%% @doc Keeps the check of the source quick however deeply `try' is nested.
%%
%% From OTP 27 the compiler generates the body of each `try' twice, so its time doubles with every
%% level, and it does so even when it is only asked for warnings. It starts afresh in a fun.
-module(rewind_pt_nesting).

-export([core_transform/2]).

-define(LEVELS, 6).

-spec core_transform(cerl:cerl(), [compile:option()]) -> cerl:cerl().
core_transform(Core, _) ->
    element(1, cerl_trees:mapfold(fun enter/2, fun leave/2, 0, Core)).

-spec enter(cerl:cerl(), Depth) -> {cerl:cerl(), Depth} when Depth :: non_neg_integer().
enter(Node, Depth) ->
    case is_users_try(Node) of
        true -> {Node, Depth + 1};
        false -> {Node, Depth}
    end.

-spec leave(cerl:cerl(), Depth) -> {cerl:cerl(), Depth} when Depth :: non_neg_integer().
leave(Node, Depth) ->
    case is_users_try(Node) of
        true when Depth rem ?LEVELS =:= 0 -> {with_body_in_fun(Node), Depth - 1};
        true -> {Node, Depth - 1};
        false -> {Node, Depth}
    end.

%% The compiler's own, around guards and segment sizes, have no variable for the stack.
-spec is_users_try(cerl:cerl()) -> boolean().
is_users_try(Node) ->
    cerl:is_c_try(Node) andalso length(cerl:try_evars(Node)) =:= 3 andalso length(cerl:try_vars(Node)) =:= 1.

-spec with_body_in_fun(cerl:cerl()) -> cerl:cerl().
with_body_in_fun(Try) ->
    Fun = cerl:c_var('-body'),
    Call = cerl:c_let([Fun], cerl:c_fun([], cerl:try_arg(Try)), cerl:c_apply(Fun, [])),
    cerl:update_c_try(Try, Call, cerl:try_vars(Try), cerl:try_body(Try), cerl:try_evars(Try), cerl:try_handler(Try)).

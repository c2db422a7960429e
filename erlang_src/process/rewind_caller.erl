%% @private
%% @doc Tells that a plain send is a hand-written reply, and to which call. It is then sent as
%% `gen_server:reply/2' would send it, since its caller may never take a post of any other kind.
-module(rewind_caller).

-export([token/1, answered/2, alias_of/1]).

-include("../rewind_runtime.hrl").

%% @doc The token of the call that a message to a pid would answer.
-spec token(Message :: term()) -> non_neg_integer() | none.
token({Tag, _}) ->
    case is_reference(Tag) orelse alias_of(Tag) =/= none of
        true -> rewind_query:token(Tag);
        false -> none
    end;
token(_) ->
    none.

%% @doc The `From' of the call that a message to this alias answers.
-spec answered(Alias :: reference(), Message :: term()) -> gen_server:from() | none.
answered(Alias, {Tag, _}) ->
    case alias_of(Tag) =:= Alias andalso rewind_engine:tracked_caller(rewind_query:token(Tag)) of
        false -> none;
        Caller when is_pid(Caller) -> {Caller, Tag};
        _ -> received(Tag, node(Alias))
    end;
answered(_, _) ->
    none.

-spec alias_of(Tag :: term()) -> reference() | none.
alias_of([alias | Alias]) when is_reference(Alias) -> Alias;
alias_of([[alias | Alias] | _]) when is_reference(Alias) -> Alias;
alias_of(_) -> none.

-spec received(Tag :: term(), node()) -> gen_server:from() | none.
received(Tag, Node) ->
    rewind_history:search_receipts(fun(Item) ->
        Froms = [From || Item =/= vacancy, From <- near_top(?MESSAGE(Item), 3)],
        [From || {Pid, Other} = From <- Froms, Other =:= Tag, node(Pid) =:= Node]
    end).

%% A server may have passed the call on to a worker, in a message of its own.
-spec near_top(term(), Depth :: non_neg_integer()) -> [{pid(), term()}].
near_top({Pid, Tag} = From, _) when is_pid(Pid), (is_reference(Tag) orelse is_list(Tag)) ->
    [From];
near_top(Term, Depth) when Depth > 0, tuple_size(Term) =< 8 ->
    [From || Part <- tuple_to_list(Term), From <- near_top(Part, Depth - 1)];
near_top(_, _) ->
    [].

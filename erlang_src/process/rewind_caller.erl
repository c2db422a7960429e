%% @private
%% @doc Tells that a plain send is a hand-written reply, and to which call. It is then sent as
%% `gen_server:reply/2' would send it, since its caller may never take a post of any other kind.
-module(rewind_caller).

-export([answered/2, alias_of/1]).

-include("../rewind_runtime.hrl").

%% `{Reference, _}' is a common message, so only so many steps are searched for a call with that tag.
-define(RECENT, 32).

%% @doc The `From' of the call that a message to this pid or alias answers.
-spec answered(To :: pid() | reference(), Message :: term()) -> gen_server:from() | none.
answered(Pid, {Tag, _}) when is_pid(Pid), is_reference(Tag) ->
    received(fun(From) -> From =:= {Pid, Tag} end, ?RECENT);
answered(To, {Tag, _}) ->
    case alias_of(Tag) of
        none -> none;
        _ when is_pid(To) -> {To, Tag};
        To -> received(fun({Pid, Other}) -> Other =:= Tag andalso node(Pid) =:= node(To) end, infinity);
        _ -> none
    end;
answered(_, _) ->
    none.

-spec alias_of(Tag :: term()) -> reference() | none.
alias_of([alias | Alias]) when is_reference(Alias) -> Alias;
alias_of([[alias | Alias] | _]) when is_reference(Alias) -> Alias;
alias_of(_) -> none.

-type test() :: fun(({pid(), term()}) -> boolean()).

-spec received(test(), Steps :: pos_integer() | infinity) -> gen_server:from() | none.
received(Test, Steps) ->
    Find = fun(Item) -> [From || Item =/= vacancy, From <- near_top(?MESSAGE(Item), 3), Test(From)] end,
    rewind_history:search_receipts(Find, Steps).

%% A server may have passed the call on to a worker, in a message of its own.
-spec near_top(term(), Depth :: non_neg_integer()) -> [{pid(), term()}].
near_top({Pid, Tag} = From, _) when is_pid(Pid), (is_reference(Tag) orelse is_list(Tag)) ->
    [From];
near_top(Term, Depth) when Depth > 0, tuple_size(Term) =< 8 ->
    [From || Part <- tuple_to_list(Term), From <- near_top(Part, Depth - 1)];
near_top(_, _) ->
    [].

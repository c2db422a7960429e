%% @private
%% @doc What every rewritten side effect starts with: finding out whether it has to be undoable, or
%% reporting that it cannot be.
-module(rewind_effects).

-export([begin_change/0, begin_shared_change/0, report/2, irreversible/2, caller/0]).
-export_type([site/0]).

-include("../rewind_runtime.hrl").

%% Where in the user's code a call was made.
-type site() :: {module(), atom(), arity(), Line :: non_neg_integer()}.

%% @doc True if the process is speculative. The caller then makes its change, and logs how to take
%% it back with `rewind_history:add_effect/2'.
-spec begin_change() -> boolean().
begin_change() ->
    begin_change(fun rewind_engine:effect/0).

%% @doc The same for a change that other processes can see. No replay starts until it has been taken back.
-spec begin_shared_change() -> boolean().
begin_shared_change() ->
    begin_change(fun rewind_engine:shared_effect/0).

-spec begin_change(fun(() -> rewind_engine:step(ok))) -> boolean().
begin_change(Step) ->
    not ?IS_IDLE andalso rewind_course:is_tracked() andalso rewind_sync:step(Step) =:= ok.

%% @doc Reports an action that the process is about to take, or raises if it may not.
-spec report(site(), Action :: term()) -> ok.
report({Module, Function, Arity, Line} = Site, Action) ->
    case rewind_course:is_tracked() of
        true ->
            Report = #{
                action => Action, pid => self(), module => Module, function => Function, arity => Arity, line => Line
            },
            ?RECORD(rewind_record:at(Site)),
            case rewind_sync:step(fun() -> rewind_engine:irreversible(Report) end) of
                refused -> rewind_error:raise({irreversible, Action});
                _ -> ok
            end;
        false ->
            ok
    end.

-spec irreversible(site(), fun(() -> Value)) -> Value.
irreversible(_, Fun) when not is_function(Fun, 0) ->
    error(badarg, [Fun], rewind_error:expecting("a function of no arguments"));
irreversible(Site, Fun) ->
    report(Site, irreversible),
    case rewind_course:is_tracked() of
        true ->
            set_untracked(true),
            try
                Fun()
            after
                set_untracked(false)
            end;
        false ->
            Fun()
    end.

-spec set_untracked(boolean()) -> ok.
set_untracked(Untracked) ->
    rewind_course:set_untracked(Untracked),
    rewind_sync:release().

%% @doc The site of a call to the public interface, as far as the stack still shows it.
-spec caller() -> site().
caller() ->
    {_, Stack} = process_info(self(), current_stacktrace),
    IsOurs = fun({Module, _, _, _}) -> lists:member(Module, [?MODULE, rewind, rewind_stack, rewind_context]) end,
    case lists:dropwhile(IsOurs, Stack) of
        [{Module, Function, Arity, Location} | _] -> {Module, Function, Arity, proplists:get_value(line, Location, 0)};
        [] -> {undefined, undefined, 0, 0}
    end.

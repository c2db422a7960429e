%% @private
%% @doc An outsider's answer is a stable message, so undoing its receipt would deliver it again. If it
%% names a reference that the undone steps have made, it answers an undone request, and is dropped.
-module(rewind_answers).

-export([before/0, made/3, requested/2]).

-include("../../rewind_runtime.hrl").

%% @doc With `made/3', goes around `make_ref/0'.
-spec before() -> Undoable :: boolean().
before() ->
    not ?IS_IDLE andalso rewind_course:is_tracked() andalso rewind_history:is_speculative().

-spec made(rewind_effects:site(), Undoable :: boolean(), reference()) -> ok.
made(_, false, _) -> ok;
made(_, true, Ref) -> rewind_history:add_effect(fun() -> rewind_discard:about([{naming, Ref}]) end, none).

%% @doc Notes the result of a reported action, in case that stands for a request.
-spec requested({module(), atom(), list()}, Result) -> Result.
requested({Module, Function, _}, Result) ->
    Undo = fun(Ref) -> rewind_discard:request(Ref), rewind_discard:about([{naming, Ref}]) end,
    _ = [
        rewind_history:add_effect(fun() -> Undo(Ref) end, none)
     || Ref <- ids(Module, Function, Result), rewind_effects:begin_change()
    ],
    Result.

-spec ids(module(), atom(), Result :: term()) -> [reference()].
ids('Elixir.Task.Supervisor', _, #{ref := Monitor}) -> [Monitor];
ids(httpc, request, {ok, Id}) when is_reference(Id) -> [Id];
ids(Rpc, Request, Id) when {Rpc, Request} =:= {erpc, send_request}; {Rpc, Request} =:= {rpc, async_call} ->
    rewind_discard:references(Id);
ids(_, _, _) -> [].

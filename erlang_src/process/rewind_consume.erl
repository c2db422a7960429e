%% @private
%% @doc Consuming a message, and what that does to the links, monitors and tables that it tells of.
-module(rewind_consume).

-export([bare/2, post/5, join/2]).

-include("../rewind_runtime.hrl").

%% @doc Logs the receipt of a stable message that is already out of the mailbox.
-spec bare(#bare{}, rewind_redelivery:position()) -> ok.
bare(Bare, Position) ->
    rewind_history:add_receipt(Bare, Position),
    case rewind_engine:receive_bare() of
        false -> ok;
        _ -> rewind_sync:catch_up()
    end.

%% @doc Tries to consume a post. If that makes the place a restore point, `Action' goes on from it,
%% and `Drop' is its `drop'. With `none' for a position, the message is not received again.
-spec post(#post{}, rewind_redelivery:position() | none, #place{} | unknown, rewind_stack:action(), Drop) ->
    consumed | restore_point | needs_place | retry | {wait, rewind_engine:segment()}
when
    Drop :: rewind_history:effect().
post(#post{id = Id, kind = Kind} = Post, Position, Place, Action, Drop) ->
    Step = if ?IS_SENT(Kind) -> fun rewind_engine:take/2; true -> fun rewind_engine:observe/2 end,
    case rewind_sync:step(fun() -> Step(Id, offer(Place)) end) of
        {ok, none} ->
            consumed(Post, Position),
            consumed;
        {ok, Point} ->
            rewind_history:add_point(Point, Place, Action, Drop),
            consumed(Post, if Position =:= none -> first; true -> Position end),
            restore_point;
        gone ->
            rewind_stash:forget(Post),
            rewind_sync:catch_up(),
            retry;
        retry ->
            erlang:yield(),
            rewind_redelivery:give_way(Post),
            retry;
        Refusal ->
            Refusal
    end.

%% @doc The same, at a place that is not resumable.
-spec join(#post{}, rewind_redelivery:position() | none) -> consumed | retry | {wait, rewind_engine:segment()}.
join(Post, Position) ->
    post(Post, Position, #place{context = bottom, frames = [], resumable = false}, fun(_) -> ok end, none).

-spec offer(#place{} | unknown) -> unknown | resumable | not_resumable.
offer(unknown) -> unknown;
offer(#place{resumable = true}) -> resumable;
offer(#place{resumable = false}) -> not_resumable.

-spec consumed(#post{}, rewind_redelivery:position() | none) -> ok.
consumed(#post{kind = failed_call, from = From}, _) ->
    seen(From);
consumed(Post, none) ->
    rewind_stash:forget(Post);
consumed(#post{kind = Kind, from = From} = Post, Position) ->
    rewind_stash:forget(Post),
    rewind_history:add_receipt(Post, Position),
    case Kind of
        exit -> rewind_relink:fired(From), seen(From);
        {down, Monitor} -> rewind_discard:retire_monitor(Monitor), seen(From);
        {alias, Alias} -> answered(Alias), rewind_heir:inherit(Alias, Post#post.message);
        direct -> ok
    end.

%% A speculative message has come through the alias.
-spec answered(reference()) -> term().
answered(Alias) ->
    rewind_alias_notes:answered(Alias),
    rewind_monitor_notes:is_one_shot(Alias) andalso rewind_discard:retire_monitor(Alias).

%% The caller has come to depend on the end of the process. An idle caller asks the VM alone,
%% so the process has to be gone by the time that it is idle again.
-spec seen(pid() | {atom(), node()}) -> ok.
seen(Pid) ->
    _ =
        ?IS_LOCAL(Pid) andalso not rewind_masks:has({ended, Pid}) andalso
            rewind_history:add_effect(none, fun() -> rewind_reaper:await_end(Pid) end),
    rewind_masks:add({ended, Pid}).

%% @private
%% @doc Links. They are always real. A speculative end reaches a linked process as a post.
-module(rewind_link).

-export([link/2, unlink/2]).

-compile({no_auto_import, [link/2]}).

-include("../rewind_runtime.hrl").

-spec link(rewind_effects:site(), {erlang, link, [term(), ...]} | pid() | port()) -> true.
link(Site, {erlang, link, [Other | Rest] = Arguments}) ->
    Options = lists:last([[] | Rest]),
    Speculative = rewind_effects:begin_shared_change(),
    _ = Speculative andalso rewind_known_options:check(Site, {erlang, link, 2}, Options),
    case Speculative andalso rewind_ended:has_ended(Other) of
        true ->
            _ = rewind_link_notes:traps_exits() orelse error(noproc, [Other]),
            _ = rewind_send:send(self(), {'EXIT', Other, noproc}),
            true;
        false ->
            IsNew = Speculative andalso not rewind_link_notes:is_linked(Other),
            Before = rewind_link_notes:options(Other),
            rewind_relink:make(Arguments),
            rewind_link_notes:set_options(Other, Options),
            _ = Speculative andalso not IsNew andalso Before =/= Options andalso rewind_relink:on_undo(Other, Before),
            _ = IsNew andalso begin
                rewind_history:add_effect(fun() -> rewind_relink:sever(Other) end, none),
                rewind_monitor:watch_ended(Other, fun(Id) -> rewind_link_notes:signals(Id, Other, noproc) end)
            end,
            true
    end;
%% The form that the first release of the transform passes.
link(Site, Other) ->
    link(Site, {erlang, link, [Other]}).

-spec unlink(rewind_effects:site(), pid() | port()) -> true.
unlink(_, Other) ->
    _ = rewind_effects:begin_shared_change() andalso rewind_link_notes:is_linked(Other) andalso begin
        %% The signal of an end that the process knows of has arrived, and its message stays.
        _ = [
            rewind_send:send(self(), {'EXIT', Other, Reason})
         || {_, Reason} <- [rewind_stash:end_of(Other)], rewind_ended:is_known(Other), rewind_link_notes:traps_exits()
        ],
        rewind_relink:on_undo(Other, rewind_link_notes:options(Other))
    end,
    rewind_link_notes:set_options(Other, []),
    unlink(Other).

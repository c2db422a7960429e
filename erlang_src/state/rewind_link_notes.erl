%% @private
%% @doc What a process knows of its links.
-module(rewind_link_notes).

-export([options/1, set_options/2, signals/3, is_trapped/1, traps_exits/0, is_linked/1]).

-include("../rewind_runtime.hrl").

-spec options(term()) -> list().
options(Other) ->
    case get(?LINK_OPTIONS) of
        #{Other := Options} -> Options;
        _ -> []
    end.

%% @doc Notes the options of a link that has just been made.
-spec set_options(pid() | port(), list()) -> ok.
set_options(Other, Options) ->
    _ =
        case {get(?LINK_OPTIONS), Options} of
            {undefined, []} -> ok;
            {undefined, _} -> put(?LINK_OPTIONS, #{Other => Options});
            {Notes, []} -> put(?LINK_OPTIONS, maps:remove(Other, Notes));
            {Notes, _} -> put(?LINK_OPTIONS, (sweep(Notes))#{Other => Options})
        end,
    ok.

%% Nothing says when a link ends, so the notes are checked against the VM as they double.
-spec sweep(Notes) -> Notes when Notes :: #{pid() | port() => list()}.
sweep(Notes) when map_size(Notes) band (map_size(Notes) - 1) =:= 0 ->
    maps:with(element(2, process_info(self(), links)), Notes);
sweep(Notes) ->
    Notes.

%% @doc What the end of `From' means to a link, should there be one.
-spec signals(rewind_engine:post_id(), pid() | {atom(), node()}, term()) -> [#post{}].
signals(Id, From, Reason) ->
    [#post{id = Id, from = From, kind = exit, message = {'EXIT', From, Reason}} || is_linked(From)].

%% @doc Whether an exit signal of `From' is a message now.
-spec is_trapped(pid()) -> boolean().
is_trapped(From) ->
    traps_exits() andalso is_linked(From).

-spec traps_exits() -> boolean().
traps_exits() ->
    process_info(self(), trap_exit) =:= {trap_exit, true}.

%% Asks the other end where it can, since one process may have very many links.
-spec is_linked(term()) -> boolean().
is_linked(Other) ->
    case ?IS_LOCAL(Other) andalso process_info(Other, links) of
        {links, Links} -> lists:member(self(), Links);
        _ -> lists:member(Other, element(2, process_info(self(), links)))
    end.

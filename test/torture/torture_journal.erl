%% The facts of one round on one node. This module is not instrumented, so no rollback takes a fact back.
-module(torture_journal).

-export([open/0, note/1, note/2, has/1, later/1, facts/0, violations/0, violation/2, stray/2, caller/1, log/2]).

open() -> persistent_term:put(?MODULE, ets:new(?MODULE, [ordered_set, public, {write_concurrency, true}])).

note(Fact) -> note(erlang:unique_integer([monotonic]), Fact).

%% Replaces the fact that has this key.
note(Key, Fact) -> insert(persistent_term:get(?MODULE), Key, Fact).

has(Key) -> ets:member(persistent_term:get(?MODULE), Key).

%% A hook that notes the facts in the journal of the round that made it.
later(Facts) ->
    Table = persistent_term:get(?MODULE),
    fun() -> lists:foreach(fun(Fact) -> insert(Table, erlang:unique_integer([monotonic]), Fact) end, Facts) end.

%% Those without a key are in the order in which they were noted.
facts() -> ets:select(persistent_term:get(?MODULE), [{{'_', '$1'}, [], ['$1']}]).

violations() -> ets:select(persistent_term:get(?MODULE), [{{'_', {violation, '_', '_'}}, [], [{element, 2, '$_'}]}]).

violation(Invariant, Evidence) -> note({violation, Invariant, Evidence}).

stray(Who, Message) -> violation(stray_message, #{receiver => Who, pid => self(), message => Message}).

%% Aliases cannot be listed, so servers note those that they are shown, to be probed at the end.
caller({_, [alias | Alias]}) when is_reference(Alias) -> note({alias, Alias}, {alias, Alias});
caller({_, [[alias | Alias] | _]}) when is_reference(Alias) -> note({alias, Alias}, {alias, Alias});
caller({_, Alias}) when is_reference(Alias) -> note({alias, Alias}, {alias, Alias});
caller(_) -> ok.

%% The callback of a logger handler.
log(#{level := Level} = Event, _) ->
    Text = unicode:characters_to_binary(logger_formatter:format(Event, #{template => [msg], chars_limit => 1500})),
    case logger:compare_levels(Level, error) of
        lt -> note({log, Text});
        _ -> violation(error_logged, Text)
    end.

%% The table goes when its round ends.
insert(Table, Key, Fact) ->
    try ets:insert(Table, {Key, Fact}) of true -> ok catch error:badarg -> ok end.

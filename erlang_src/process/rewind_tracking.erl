%% @private
%% @doc Calls that speculative steps make through uninstrumented code. Such a request arrives bare.
%% The engine has seen it leave (`rewind_tracer'), and its server makes a post of it.
-module(rewind_tracking).

-export([may_be_speculative/1, admit/2]).

-include("../rewind_runtime.hrl").

%% A parent that has run for so many reductions since a spawn has made the monitor that goes with it.
-define(SETTLING_DOWN, 200).

-type item() :: rewind_mailbox:item().
-type tracked() :: {Author :: pid(), rewind_engine:post_id()} | stable | rewound.

-spec may_be_speculative(Message :: term()) -> boolean().
may_be_speculative({'$gen_call', From, _}) -> rewind_query:author(From) =/= none;
may_be_speculative(_) -> false.

%% @doc What takes the place in the stash of a message that nobody has looked at yet, and what is
%% left of the items behind it.
-spec admit(item(), Behind :: [item()]) -> {[item()], [item()]}.
admit(#bare{unread = true, message = {'$gen_call', From, _} = Message} = Bare, Behind) ->
    case rewind_query:author(From) of
        none ->
            {[Bare#bare{unread = false}], Behind};
        Author ->
            Items = admitted(track(Author, From, Message), Bare),
            {Earlier, Rest} = bring_forward(rewind_engine:untrack(From), Behind),
            {Earlier ++ Items, Rest}
    end;
admit(#bare{} = Bare, Behind) ->
    {[Bare#bare{unread = false}], Behind};
admit(Other, Behind) ->
    {[Other], Behind}.

-spec admitted(tracked(), #bare{}) -> [item()].
admitted(stable, Bare) ->
    [Bare#bare{unread = false}];
admitted(rewound, _) ->
    [vacancy];
admitted({Author, Id}, #bare{message = Message}) ->
    rewind_stash:expect_posts(),
    [vacancy, #post{id = Id, from = Author, kind = direct, message = Message}].

%% The caller sent these before the call, but they were posts then, and have been released behind it.
-spec bring_forward(Messages :: [term()], Behind :: [item()]) -> {[item()], [item()]}.
bring_forward([], Behind) ->
    {[], Behind};
bring_forward(Messages, Behind) ->
    rewind_engine:await_relays(),
    {Found, Rest} = lists:mapfoldl(fun take/2, Behind, Messages),
    {lists:append(Found), Rest}.

-spec take(Message :: term(), [item()]) -> {[#bare{}], [item()]}.
take(Message, Items) ->
    case lists:splitwith(fun(Item) -> not is_record(Item, bare) orelse Item#bare.message =/= Message end, Items) of
        {Before, [_ | After]} -> {[#bare{message = Message}], Before ++ After};
        {_, []} -> {receive Message -> [#bare{message = Message}] after 0 -> [] end, Items}
    end.

-spec track(Author :: pid(), gen_server:from(), Message :: tuple()) -> tracked().
track(Author, {Caller, Tag} = From, Message) ->
    case works_for(Caller, Author) of
        true ->
            Abort = abort(Tag),
            rewind_engine:track(From, Message, Abort, rewind_stand_in:hook(Author, Message, Abort));
        false ->
            stable
    end.

%% The message that ends the call. Not every tag names the caller's monitor.
-spec abort(Tag :: term()) -> tuple().
abort([alias | Monitor]) -> abort(Monitor);
abort(Monitor) when is_reference(Monitor) -> {'DOWN', Monitor, process, self(), {rewind, rolled_back}};
abort(Tag) -> {Tag, {rewind, rolled_back}}.

%% Client code may leave the call to a helper that it spawns and waits for. A child that it has
%% let go of is a client like any other.
-spec works_for(pid(), Author :: pid()) -> boolean().
works_for(Author, Author) ->
    true;
works_for(Helper, Author) ->
    case process_info(Helper, parent) of
        {parent, Parent} when node(Parent) =:= node() -> awaits(Parent, Helper, none) andalso works_for(Parent, Author);
        {parent, _} -> false;
        undefined -> true
    end.

-spec awaits(Parent :: pid(), Helper :: pid(), Since :: non_neg_integer() | none) -> boolean().
awaits(Parent, Helper, Since) ->
    case process_info(Parent, [status, reductions, monitors, links]) of
        [{_, Status}, {_, Reductions}, {_, Monitors}, {_, Links}] ->
            Start = if Since =:= none -> Reductions; true -> Since end,
            IsBusy = Parent =/= self() andalso Status =/= waiting andalso Status =/= suspended,
            lists:member({process, Helper}, Monitors) orelse lists:member(Helper, Links) orelse
                not is_process_alive(Helper) orelse
                IsBusy andalso Reductions - Start < ?SETTLING_DOWN andalso erlang:yield() andalso
                    awaits(Parent, Helper, Start);
        undefined ->
            true
    end.

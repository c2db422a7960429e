%% @private
%% @doc The calls that tell whether a process is there. Each is made as it is written, and its answer
%% is then put right for speculative ends and messages.
-module(rewind_lookup).

-export([is_process_alive/3, process_info/3, process_info/4, port_info/3, port_info/4]).
-export([holder/3, living/2, living/3, living/4, registered/2, registered_names/2]).
-export([get_label/3, initial_call/3, translate_initial_call/3]).
-export([next_living/2, ask/2, address/2]).

-include("../../rewind_runtime.hrl").

-type site() :: rewind_effects:site().
-type call() :: {module(), atom(), [term(), ...]}.

-spec is_process_alive(site(), boolean(), pid()) -> boolean().
is_process_alive(_, Alive, Pid) ->
    Alive andalso not has_ended(Pid).

-spec get_label(site(), Label, pid()) -> Label | undefined.
get_label(_, Label, Pid) ->
    unless_ended(Pid, Label, undefined).

-spec initial_call(site(), Call, Process :: term()) -> Call | false.
initial_call(_, Call, Process) ->
    unless_ended(Process, Call, false).

-spec translate_initial_call(site(), mfa(), Process :: term()) -> mfa().
translate_initial_call(_, Call, Process) ->
    unless_ended(Process, Call, {proc_lib, init_p, 5}).

-spec unless_ended(Process :: term(), Answer, Otherwise) -> Answer | Otherwise.
unless_ended(Process, Answer, Otherwise) ->
    case has_ended(Process) of
        true -> Otherwise;
        false -> Answer
    end.

%% @doc `whereis/1' and its kin.
-spec holder(site(), Holder, Name :: term()) -> Holder | undefined.
holder(_, Holder, _) ->
    unless_ended(Holder, Holder, undefined).

%% @doc A list of processes or ports, whatever the call's arguments.
-spec living(site(), [Item]) -> [Item].
living(_, All) ->
    without_ended(All, fun(Item) -> Item end).

-spec living(site(), [Item], term()) -> [Item].
living(Site, All, _) ->
    living(Site, All).

-spec living(site(), [Item], term(), term()) -> [Item].
living(Site, All, _, _) ->
    living(Site, All).

%% @doc `erlang:processes_next/1'.
-spec next_living(site(), call()) -> {pid(), Iterator :: term()} | none.
next_living(Site, {Module, Function, Arguments}) ->
    case apply(Module, Function, Arguments) of
        {Pid, Iterator} = Next ->
            case has_ended(Pid) of
                true -> next_living(Site, {Module, Function, [Iterator]});
                false -> Next
            end;
        none ->
            none
    end.

-spec registered(site(), [atom()]) -> [atom()].
registered(_, Names) ->
    without_ended(Names, fun erlang:whereis/1).

-spec registered_names(site(), [term()]) -> [term()].
registered_names(_, Names) ->
    without_ended(Names, fun global:whereis_name/1).

-spec port_info(site(), Info, port() | atom()) -> Info | undefined.
port_info(Site, Info, Port) ->
    port_info(Site, Info, Port, all).

-spec port_info(site(), Info, port() | atom(), atom()) -> Info | undefined.
port_info(_, Info, Port, _) ->
    case not ?IS_IDLE andalso rewind_ended:has_ended(rewind_address:resolve(Port)) of
        true -> undefined;
        false -> Info
    end.

-spec process_info(site(), term(), pid()) -> term().
process_info(Site, Info, Pid) ->
    process_info(Site, Info, Pid, all).

-spec process_info(site(), term(), pid(), term()) -> term().
process_info(_, Info, Pid, _) ->
    case not ?IS_IDLE andalso Info =/= undefined andalso {ended, rewind_ended:has_ended(Pid)} of
        false -> Info;
        {ended, true} -> undefined;
        _ when is_list(Info) -> [item(Item, Pid) || Item <- Info];
        _ -> item(Info, Pid)
    end.

-spec item({term(), term()}, pid()) -> {term(), term()}.
item({messages, _}, Pid) when Pid =:= self() ->
    {messages, messages()};
item({message_queue_len, _}, Pid) when Pid =:= self() ->
    {message_queue_len, length(messages())};
item({Key, Others}, _) when Key =:= links; Key =:= monitored_by ->
    {Key, without_ended(Others, fun(Other) -> Other end)};
item({monitors, Monitors}, _) ->
    {monitors, without_ended(Monitors, fun({_, Object}) -> rewind_address:resolve(Object) end)};
item(Item, _) ->
    Item.

%% What the caller's receives would find, in their order. It depends on the posts that it is shown.
-spec messages() -> [term()].
messages() ->
    rewind_sync:catch_up(),
    Real = [#bare{message = Message} || Message <- rewind_mailbox:inspect(messages), not is_wake_up(Message)],
    Visible = [Item || Item <- rewind_stash:stash() ++ Real ++ rewind_stash:view(), rewind_mailbox:is_visible(Item)],
    Posts = [Post || #post{} = Post <- Visible],
    %% A sender's last post depends on all that its earlier ones do.
    Last = maps:from_list([{From, Post} || #post{from = From} = Post <- lists:keysort(#post.id, Posts)]),
    Shown = maps:map(fun(_, Post) -> depend(Post) end, Last),
    %% A post that has been released meanwhile may be there twice.
    _ = Posts =:= [] orelse rewind_sync:catch_up(),
    case lists:member(retry, maps:values(Shown)) orelse Posts -- rewind_stash:items() =/= [] of
        true -> messages();
        false -> [?MESSAGE(Item) || Item <- Visible, is_shown(Item, Shown)]
    end.

-spec is_wake_up(term()) -> boolean().
is_wake_up({?WAKE, _}) -> true;
is_wake_up(_) -> false.

-spec is_shown(#bare{} | #post{}, #{term() => boolean()}) -> boolean().
is_shown(#post{from = From}, Shown) -> map_get(From, Shown);
is_shown(#bare{}, _) -> true.

-spec depend(#post{}) -> boolean() | retry.
depend(#post{id = Id} = Post) ->
    Observe = fun() -> rewind_engine:observe(Id, not_resumable) end,
    rewind_masks:has({counted, Id}) orelse
        case not rewind_course:is_untracked() andalso rewind_sync:step(Observe) of
            {ok, none} -> rewind_masks:add({counted, Id}) =:= ok;
            gone -> rewind_stash:forget(Post), retry;
            retry -> erlang:yield(), rewind_redelivery:give_way(Post), retry;
            _ -> false
        end.

%% @doc A call that waits for the answer of the process in its first argument.
-spec ask(site(), call()) -> term().
ask(_, {Module, Function, Arguments} = Call) ->
    case not ?IS_IDLE andalso ended_target(Call) of
        false -> apply(Module, Function, Arguments);
        Ended -> as_gone(Ended, Call)
    end.

%% @doc The same, for one that changes the process or port for good.
-spec address(site(), call()) -> term().
address(Site, Call) ->
    case not ?IS_IDLE andalso ended_target(Call) of
        false -> rewind_outside:address(Site, Call);
        Ended -> as_gone(Ended, Call)
    end.

-spec ended_target(call()) -> pid() | port() | false.
ended_target({_, Function, [Given | _]}) ->
    Target =
        if
            Function =:= exit; Function =:= exit_signal; is_port(Given) -> rewind_alias:addressee(Given);
            true -> rewind_address:server(Given)
        end,
    rewind_ended:has_ended(Target) andalso Target.

-spec as_gone(pid() | port(), call()) -> term().
as_gone(_, {erlang, Exit, _}) when Exit =:= exit; Exit =:= exit_signal ->
    true;
as_gone(Port, {_, _, Arguments}) when is_port(Port) ->
    error(badarg, Arguments);
as_gone(_, {Module, Function, [Given | Rest]}) ->
    rewind_ended:as_dead(Given, fun(Dead) -> apply(Module, Function, [Dead | Rest]) end).

-spec has_ended(term()) -> boolean().
has_ended(Pid) ->
    not ?IS_IDLE andalso rewind_ended:has_ended(Pid).

-spec without_ended([Item], Process :: fun((Item) -> term())) -> [Item].
without_ended(Items, Process) ->
    case ?IS_IDLE of
        true -> Items;
        false -> [Item || Item <- Items, not rewind_ended:has_ended(Process(Item))]
    end.

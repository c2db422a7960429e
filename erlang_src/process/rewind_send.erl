%% @private
%% @doc Sending. A speculative message is handed to the engine, whoever it is for.
-module(rewind_send).

-export([send/3, send/4, send_nosuspend/3, send_nosuspend/4]).
-export([send/2, reply/2, hand_over/2, let_through/1]).

-include("../rewind_runtime.hrl").

-spec send(rewind_effects:site(), erlang:send_destination(), Message) -> Message.
send(Site, To, Message) ->
    case ?IS_IDLE of
        true -> To ! Message;
        false -> ?RECORD(rewind_record:at(Site)), send(To, Message)
    end.

-spec send(rewind_effects:site(), erlang:send_destination(), term(), [atom()]) -> ok | nosuspend | noconnect.
send(Site, To, Message, Options) ->
    case not ?IS_IDLE andalso post(Site, To, Message, Options) of
        true -> ok;
        false -> erlang:send(To, Message, Options)
    end.

-spec send_nosuspend(rewind_effects:site(), erlang:send_destination(), term()) -> boolean().
send_nosuspend(Site, To, Message) ->
    send_nosuspend(Site, To, Message, []).

-spec send_nosuspend(rewind_effects:site(), erlang:send_destination(), term(), [noconnect]) -> boolean().
send_nosuspend(Site, To, Message, Options) ->
    send(Site, To, Message, [nosuspend | Options]) =:= ok.

-spec send(erlang:send_destination(), Message) -> Message.
send(To, Message) ->
    case not ?IS_IDLE andalso post(To, Message) of
        true -> Message;
        false -> To ! Message
    end.

%% @doc Answers a call, as `gen:reply/2' does.
-spec reply(gen_server:from(), term()) -> ok.
reply(From, Reply) ->
    case not ?IS_IDLE andalso (hand_over(From, Reply) orelse post_reply(From, Reply)) of
        true -> ok;
        false -> gen_server:reply(From, Reply)
    end.

%% @doc Sends what the process has held for an outsider, ahead of something that cannot be held.
-spec let_through(term()) -> ok.
let_through(To) ->
    Target =
        case rewind_address:resolve(To) of
            Pid when ?IS_LOCAL(Pid) -> Pid;
            Alias when is_reference(Alias) ->
                case rewind_query:alias_owner(Alias) of none -> rewind_address:key(Alias); Owner -> Owner end;
            Other -> rewind_address:key(Other)
        end,
    rewind_engine:await_relays(),
    case rewind_engine:let_through(Target) of
        Parcels when is_list(Parcels) -> rewind_relay:send(Parcels);
        _ -> ok
    end,
    rewind_remote:let_through(To).

%% A priority message goes ahead of others in the real mailbox, where no post can. Only an alias takes one.
-spec post(rewind_effects:site(), term(), term(), Options :: term()) -> boolean().
post(Site, To, Message, Options) ->
    case rewind_known_options:check(Site, {erlang, send, 3}, Options) of
        false ->
            false;
        true ->
            case is_reference(To) andalso lists:member(priority, Options) of
                true -> rewind_effects:report(Site, {erlang, send, 3}), false;
                false -> ?RECORD(rewind_record:at(Site)), post(To, Message)
            end
    end.

%% False if the message is to be sent bare, which is also how a bad destination gets its error.
-spec post(term(), term()) -> boolean().
post(To, Message) ->
    case {rewind_course:is_untracked(), rewind_address:resolve(To)} of
        {true, _} ->
            let_through(To),
            false;
        {_, Pid} when ?IS_LOCAL(Pid) ->
            _ = is_atom(To) andalso rewind_ended:has_ended(Pid) andalso error(badarg, [To, Message]),
            case rewind_caller:token(Message) of
                none -> tell(Pid, direct, intent(Message), Message);
                Token -> tell(Pid, direct, {Token, intent(Message) =:= ask}, Message)
            end;
        {_, none} ->
            false;
        {_, Port} when is_port(Port) ->
            hold(Port, Message);
        {_, Alias} when is_reference(Alias) ->
            case {rewind_caller:answered(Alias, Message), rewind_query:alias_owner(Alias)} of
                {{_, _} = From, _} -> post_reply(From, element(2, Message));
                {_, none} when node(Alias) =:= node() -> hold(Alias, Message);
                {_, none} -> is_exported(rewind_remote:send(Alias, intent(Message), Message), Alias, Message);
                {_, Owner} -> tell(Owner, alias, intent(Message), {Alias, Message})
            end;
        {_, Remote} ->
            is_exported(rewind_remote:send(Remote, intent(Message), Message), Remote, Message)
    end.

%% After its first post to a process, the engine asks what kind of mailbox that has.
-spec tell(pid(), rewind_engine:route(), rewind_engine:intent(), Body :: term()) -> boolean().
tell(Pid, Route, Intent, Body) ->
    case post_to(Pid, Route, Intent, Body) of
        unknown ->
            _ = rewind_engine:set_buffered(Pid, rewind_relay:is_buffered(Pid)),
            true;
        Result ->
            is_posted(Result)
    end.

-spec post_to(pid(), rewind_engine:route(), rewind_engine:intent(), Body :: term()) -> atom().
post_to(Pid, Route, Intent, Body) ->
    rewind_sync:step(fun() -> rewind_engine:post(Pid, Route, Intent, Body) end).

%% A message for a node that cannot be reached is dropped, as a plain one would be.
-spec is_exported(rewind_remote:exported(), term(), term()) -> boolean().
is_exported(outsider, To, Message) -> hold(To, Message);
is_exported(Result, _, _) -> Result =/= stable.

-spec hold(term(), term()) -> boolean().
hold(To, Message) ->
    rewind_sync:step(fun() -> rewind_engine:hold(To, Message) end) =:= ok.

%% @doc Answers the quick way, if the caller is parked in its call and needs no restore point.
-spec hand_over(term(), term()) -> boolean().
hand_over({Pid, [alias | Monitor]}, Reply) when ?IS_LOCAL(Pid) ->
    not ?IS_IDLE andalso rewind_course:is_plain() andalso rewind_engine:answer(Pid, Monitor, Reply) =:= true;
hand_over(_, _) ->
    false.

-spec post_reply(term(), term()) -> boolean().
post_reply({Pid, Tag}, Reply) ->
    {Alias, Message, Token} = {rewind_caller:alias_of(Tag), {Tag, Reply}, rewind_query:token(Tag)},
    not rewind_course:is_untracked() andalso
        if
            is_pid(Pid), node(Pid) =/= node(), node(Alias) =:= node(Pid) ->
                is_exported(rewind_remote:reply(Pid, Alias, Message), Alias, Message);
            not ?IS_LOCAL(Pid) ->
                post(if Alias =:= none -> Pid; true -> Alias end, Message);
            Alias =:= none ->
                is_posted(post_to(Pid, route_to(Pid), Token, Message));
            true ->
                is_posted(post_to(Pid, alias, Token, {Alias, Message}))
        end;
post_reply(_, _) ->
    false.

%% Without an alias, nothing would keep a reply from a caller that has seen its server die.
-spec route_to(Caller :: pid()) -> answer | direct.
route_to(Caller) ->
    Monitors = [Monitor || {monitors, All} <- [process_info(Caller, monitors)], Monitor <- All],
    case lists:member({process, self()}, Monitors) of
        false -> direct;
        true -> answer
    end.

-spec is_posted(term()) -> boolean().
is_posted(Result) ->
    Result =:= ok orelse Result =:= ended.

%% A message with a return address near its top is taken for a request. That only matters for
%% finding wait cycles.
-spec intent(term()) -> ask | tell.
intent(Message) ->
    case has_return_address(Message, 3) of
        true -> ask;
        false -> tell
    end.

-spec has_return_address(term(), non_neg_integer()) -> boolean().
has_return_address(Term, _) when Term =:= self(); is_reference(Term) ->
    true;
has_return_address(Term, Depth) when Depth > 0, tuple_size(Term) =< 8 ->
    any_return_address(tuple_to_list(Term), Depth - 1);
has_return_address(Term, Depth) when Depth > 0, map_size(Term) =< 8 ->
    any_return_address(maps:values(Term), Depth - 1);
has_return_address(Term, Depth) when Depth =:= 0; is_atom(Term); is_number(Term); is_list(Term); is_binary(Term) ->
    false;
has_return_address(Term, Depth) ->
    case rewind_native_record:values(Term) of
        none -> false;
        Values -> has_return_address(list_to_tuple(Values), Depth)
    end.

-spec any_return_address([term()], non_neg_integer()) -> boolean().
any_return_address([], _) -> false;
any_return_address([Term | Terms], Depth) -> has_return_address(Term, Depth) orelse any_return_address(Terms, Depth).

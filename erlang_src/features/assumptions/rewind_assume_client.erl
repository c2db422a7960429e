%% @private
%% @doc What Rewind assumes of the behaviours' client functions, whose messages it reads and imitates.
-module(rewind_assume_client).

-export([all/0, answering/0]).

-dialyzer({no_improper_lists, [answering/0, monitor_in/1, replies/0, requests/1]}).
-dialyzer({[no_opaque, no_return], requests/1}).

-define(MODULES, [gen, gen_server, gen_statem]).
%% A timeout that is not `infinity', and never runs out.
-define(LONG, 16#FFFFFFFF).

-spec all() -> [rewind_assumptions:assumption()].
all() ->
    [
        {calls, ?MODULES,
            "a call is {'$gen_call', {Caller, Tag}, Request}, whose tag is Monitor or [alias | Monitor]",
            fun calls/0},
        {blocked_callers, [rewind_reaper | ?MODULES],
            "a caller waits in the module gen, with a monitor on the server whose 'DOWN' ends the call",
            fun blocked_callers/0},
        {replies, ?MODULES,
            "a reply is {Tag, Reply}, and goes to the alias if the tag has one",
            fun replies/0},
        {casts, [gen_event | ?MODULES],
            "a cast is {'$gen_cast', Request}, and gen_event:notify sends {notify, Event}",
            fun casts/0},
        {requests, ?MODULES,
            "the id of a request is its monitor, which check_response leaves alone when it is given a 'DOWN'",
            fun() -> lists:foreach(fun requests/1, [gen_server, gen_statem]) end},
        {stops, [gen, sys],
            "the order to stop is {system, From, {terminate, Reason}}",
            fun stops/0},
        {exit_reasons, [proc_lib, sys | ?MODULES],
            "a call that fails exits with {Reason, {Module, Function, Arguments}}, and a stop with the bare reason",
            fun exit_reasons/0}
    ].

%% @doc A server that answers the caller's next call with the request in it, the way that Rewind would.
-spec answering() -> pid().
answering() ->
    Caller = self(),
    rewind_probe:server(fun(Message) ->
        {'$gen_call', {Caller, Tag}, Request} = Message,
        Monitor = monitor_in(Tag),
        if Tag =:= Monitor -> Caller; true -> Monitor end ! {Tag, {answered, Request}}
    end).

-spec monitor_in(Tag :: term()) -> reference().
monitor_in([alias | Monitor]) when is_reference(Monitor) -> Monitor;
monitor_in(Monitor) when is_reference(Monitor) -> Monitor;
monitor_in(Tag) -> error({unknown_tag, Tag}).

%% Before OTP 26, a call of a gen_statem with a plain timeout is made by a helper process.
-spec callers() -> [{module(), term()}].
callers() ->
    [{gen_server, infinity}, {gen_server, ?LONG}, {gen_statem, infinity}, {gen_statem, {dirty_timeout, ?LONG}}].

-spec calls() -> term().
calls() ->
    _ = [{answered, request} = Module:call(answering(), request, Timeout) || {Module, Timeout} <- callers()],
    {ok, {answered, request}} = gen:call(answering(), '$gen_call', request, infinity).

-spec blocked_callers() -> term().
blocked_callers() ->
    Probe = self(),
    Abort = fun({_, {_, Tag}, _}) ->
        rewind_probe:until(fun() -> process_info(Probe, status) =:= {status, waiting} end),
        {waits_in_gen, true} = {waits_in_gen, rewind_reaper:is_calling_me(Probe, [gen])},
        Probe ! {'DOWN', monitor_in(Tag), process, self(), aborted}
    end,
    [
        {aborted, _} = rewind_probe:exit_of(fun() -> Module:call(rewind_probe:server(Abort), request, Timeout) end)
     || {Module, Timeout} <- callers()
    ].

-spec replies() -> term().
replies() ->
    {Probe, Dead, Alias, Ref} = {self(), rewind_probe:dead(), alias(), make_ref()},
    Tags = [{Probe, Ref}, {Dead, [alias | Alias]}],
    Expected = [{Tag, reply} || {_, Tag} <- Tags],
    [
        begin
            _ = [Module:reply(From, reply) || From <- Tags],
            Expected = rewind_probe:messages()
        end
     || Module <- ?MODULES
    ].

-spec casts() -> term().
casts() ->
    _ = [Module:cast(self(), request) || Module <- [gen_server, gen_statem]],
    ok = gen_event:notify(self(), event),
    [{'$gen_cast', request}, {'$gen_cast', request}, {notify, event}] = rewind_probe:messages().

-spec requests(gen_server | gen_statem) -> term().
requests(Module) ->
    {Probe, Server} = {self(), rewind_probe:helper(fun() -> receive after infinity -> ok end end)},
    Id = Module:send_request(Server, request),
    rewind_probe:until(fun() -> process_info(Server, message_queue_len) =/= {message_queue_len, 0} end),
    {messages, [{'$gen_call', {Probe, [alias | Id]}, request}]} = process_info(Server, messages),
    {Down, Collection} = {{'DOWN', Id, process, none, none}, Module:reqids_add(Id, label, Module:reqids_new())},
    {error, {none, none}} = Module:check_response(Down, Id),
    {{error, {none, none}}, label, _} = Module:check_response(Down, Collection, true),
    {monitor_is_left, true} = {monitor_is_left, demonitor(Id, [info])}.

-spec stops() -> term().
stops() ->
    Server = rewind_probe:server(fun(Order) ->
        {system, From, {terminate, reason}} = Order,
        gen:reply(From, ok)
    end),
    ok = sys:terminate(Server, reason, infinity).

-spec exit_reasons() -> term().
exit_reasons() ->
    Dead = rewind_probe:dead(),
    Reason = fun({Module, Function, Arguments}) ->
        rewind_probe:exit_of(fun() -> apply(Module, Function, Arguments) end)
    end,
    Calls = [
        {gen_server, call, [Dead, request]},
        {gen_server, call, [Dead, request, ?LONG]},
        {gen_statem, call, [Dead, request, infinity]},
        {sys, terminate, [Dead, reason]}
    ],
    _ = [{noproc, Call} = Reason(Call) || Call <- Calls],
    {noproc, {gen_statem, call, [Dead, request, infinity]}} = Reason({gen_statem, call, [Dead, request]}),
    [noproc = Reason({Module, stop, [Dead]}) || Module <- [gen_server, gen_statem, proc_lib]].

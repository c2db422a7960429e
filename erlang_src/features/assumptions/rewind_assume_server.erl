%% @private
%% @doc What Rewind assumes of how the behaviours start and stop a process. This is the callback
%% module of each, and its `init/1' does what it is told.
-module(rewind_assume_server).

-export([all/0]).
-export([init/1, handle_info/2, callback_mode/0, handle_event/4]).

-dialyzer({no_return, enter_loop/1}).

-define(MODULES, [gen, gen_server, gen_statem, proc_lib, sys]).
-define(BEHAVIOURS, [gen_server, gen_statem]).

-type behaviour() :: gen_server | gen_statem.

-spec all() -> [rewind_assumptions:assumption()].
all() ->
    [
        {init_callback, [?MODULE, rewind_behaviour | ?MODULES],
            "a behaviour calls init/1 from its init_it, in a child of the starter whose '$initial_call' is that init/1",
            fun() -> lists:foreach(fun init_callback/1, ?BEHAVIOURS) end},
        {own_initial_calls, [supervisor, gen_event | ?MODULES],
            "the '$initial_call' of a supervisor or a gen_event names that behaviour",
            fun own_initial_calls/0},
        {parent_exit, ?MODULES,
            "a behaviour stops at an exit message from the process that has started it, if the start was linked",
            fun() -> lists:foreach(fun parent_exit/1, ?BEHAVIOURS) end},
        {failed_start, ?MODULES,
            "a start that fails takes the child's exit message if proc_lib has init_fail/2, and otherwise leaves it",
            fun() -> lists:foreach(fun failed_start/1, ?BEHAVIOURS) end},
        {unhandled_message_report, [gen_server],
            "gen_server:format_log describes the report {gen_server, no_handle_info}",
            fun unhandled_message_report/0}
    ].

-spec init_callback(behaviour()) -> term().
init_callback(Behaviour) ->
    Probe = self(),
    {ok, _} = Behaviour:start_link(?MODULE, {look, Behaviour, Probe}, []),
    [{{recognised, true}, {parent, Probe}}] = rewind_probe:messages().

-spec own_initial_calls() -> term().
own_initial_calls() ->
    Started = [supervisor:start_link(?MODULE, {serve, supervisor}), gen_event:start_link()],
    [{supervisor, _, _}, {gen_event, _, _}] = [
        proplists:get_value('$initial_call', element(2, process_info(Pid, dictionary)))
     || {ok, Pid} <- Started
    ].

-spec parent_exit(behaviour()) -> term().
parent_exit(Behaviour) ->
    _ = process_flag(trap_exit, true),
    Starts = [
        fun() -> Behaviour:start_link(?MODULE, {serve, Behaviour}, []) end,
        fun() -> {ok, enter_loop(Behaviour)} end,
        fun() -> Behaviour:start(?MODULE, {serve, Behaviour}, []) end
    ],
    [obeyed, obeyed, passed_on] = [order_to_stop(Start()) || Start <- Starts].

-spec enter_loop(behaviour()) -> pid().
enter_loop(gen_server) -> proc_lib:spawn_link(fun() -> gen_server:enter_loop(?MODULE, [], none) end);
enter_loop(gen_statem) -> proc_lib:spawn_link(fun() -> gen_statem:enter_loop(?MODULE, [], state, none) end).

-spec order_to_stop(term()) -> term().
order_to_stop({ok, Server}) ->
    link(Server),
    Server ! {'EXIT', self(), {shutdown, obeyed}},
    receive
        {'EXIT', Server, {shutdown, Reason}} -> Reason;
        {'EXIT', Server, Reason} -> Reason
    end.

%% The link turns into the message, so one that is looked for in this order cannot be missed.
-spec failed_start(behaviour()) -> term().
failed_start(Behaviour) ->
    _ = process_flag(trap_exit, true),
    {error, shutdown} = Behaviour:start_link(?MODULE, {fail, self()}, []),
    Child = receive {child, Pid} -> Pid end,
    {links, Links} = process_info(self(), links),
    IsLeft = lists:member(Child, Links) orelse lists:keymember(Child, 2, rewind_probe:messages()),
    Expected = not erlang:function_exported(proc_lib, init_fail, 2),
    {exit_message_is_left, Expected} = {exit_message_is_left, IsLeft}.

-spec unhandled_message_report() -> term().
unhandled_message_report() ->
    Report = #{label => {gen_server, no_handle_info}, module => sample, message => stray},
    {_, Arguments} = gen_server:format_log(Report),
    {[], true} = {[sample, stray] -- Arguments, erlang:function_exported(gen_server, format_log, 2)}.

-spec init({look, behaviour(), pid()} | {serve, behaviour() | supervisor} | {fail, pid()}) -> tuple().
init({look, Behaviour, Probe}) ->
    Probe ! {{recognised, rewind_behaviour:starting(?MODULE)}, process_info(self(), parent)},
    init({serve, Behaviour});
init({serve, gen_server}) ->
    {ok, none};
init({serve, gen_statem}) ->
    {ok, state, none};
init({serve, supervisor}) ->
    {ok, {#{}, []}};
init({fail, Probe}) ->
    Probe ! {child, self()},
    {stop, shutdown}.

-spec handle_info(term(), none) -> {stop, {shutdown, passed_on}, none}.
handle_info(_, none) ->
    {stop, {shutdown, passed_on}, none}.

-spec callback_mode() -> handle_event_function.
callback_mode() ->
    handle_event_function.

-spec handle_event(info, term(), state, none) -> {stop, {shutdown, passed_on}, none}.
handle_event(info, Message, state, none) ->
    handle_info(Message, none).
